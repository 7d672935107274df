// Upstream decodes deployment files strictly into the Go types of the programs
// that will read them. It is a module of its own, so that those programs'
// dependencies cannot change the versions that the other tests run with.
//
//	upstream kubernetes|mesh|compose < FILE
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	envoygateway "github.com/envoyproxy/gateway/api/v1alpha1"
	"google.golang.org/protobuf/encoding/protojson"
	mesh "istio.io/api/mesh/v1alpha1"
	security "istio.io/api/security/v1beta1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	stream "k8s.io/apimachinery/pkg/util/yaml"
	gateway "sigs.k8s.io/gateway-api/apis/v1"
	strict "sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

func main() {
	log.SetFlags(0)
	formats := map[string]func([]byte) error{"kubernetes": kubernetes, "mesh": meshConfig, "compose": compose}
	if len(os.Args) != 2 || formats[os.Args[1]] == nil {
		log.Fatal("usage: upstream kubernetes|mesh|compose < FILE")
	}
	documents := stream.NewYAMLReader(bufio.NewReader(os.Stdin))
	for {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if err == nil {
			err = formats[os.Args[1]](document)
		}
		if err != nil {
			log.Fatal(err)
		}
	}
}

// decode is as strict as the API server: names keep their case, and none is unknown.
func decode(document []byte, into any) error {
	text, err := yaml.YAMLToJSONStrict(document)
	if err != nil {
		return err
	}
	mistakes, err := strict.UnmarshalStrict(text, into)
	return errors.Join(append(mistakes, err)...)
}

type istioObject struct {
	meta.TypeMeta
	Metadata meta.ObjectMeta `json:"metadata"`
	Spec     json.RawMessage `json:"spec"`
}

func kubernetes(document []byte) error {
	var kind meta.TypeMeta
	if err := yaml.Unmarshal(document, &kind); err != nil {
		return err
	}
	istio := new(istioObject)
	object := map[string]any{
		"v1 ConfigMap":                                  new(core.ConfigMap),
		"v1 Service":                                    new(core.Service),
		"apps/v1 Deployment":                            new(apps.Deployment),
		"gateway.networking.k8s.io/v1 HTTPRoute":        new(gateway.HTTPRoute),
		"gateway.envoyproxy.io/v1alpha1 SecurityPolicy": new(envoygateway.SecurityPolicy),
		"security.istio.io/v1 AuthorizationPolicy":      istio,
	}[kind.APIVersion+" "+kind.Kind]
	if object == nil {
		return fmt.Errorf("no type for %s %s", kind.APIVersion, kind.Kind)
	}
	if err := decode(document, object); err != nil || object != istio {
		return err
	}
	return protojson.Unmarshal(istio.Spec, new(security.AuthorizationPolicy))
}

func meshConfig(document []byte) error {
	var values struct {
		MeshConfig json.RawMessage `json:"meshConfig"`
	}
	if err := decode(document, &values); err != nil {
		return err
	}
	return protojson.Unmarshal(values.MeshConfig, new(mesh.MeshConfig))
}

// compose runs the loader of `docker compose config`.
func compose(document []byte) error {
	_, err := loader.LoadWithContext(context.Background(), types.ConfigDetails{
		WorkingDir:  ".",
		ConfigFiles: []types.ConfigFile{{Filename: "compose.yaml", Content: document}},
		Environment: types.NewMapping(os.Environ()),
	})
	return err
}
