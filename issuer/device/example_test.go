package device_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"log"
	"net/http"
	"strings"
	"time"

	"example.com/tokengate/issuer/device"
)

// A device registers once, and from then on talks only to its backend.
func Example() {
	ctx := context.Background()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		log.Fatal(err)
	}
	org := device.Org{URL: "https://login.acme.example"}
	access, err := org.LoginDevice(ctx, "fleet-app", func(page, code string) {
		fmt.Println("Open", page, "and enter", code)
	})
	if err != nil {
		log.Fatal(err)
	}
	token, err := org.Register(ctx, access, device.Registration{
		DeviceID: "pump-7", Key: key, Asset: map[string]any{"SerialNumber": "SN-0007"},
	})
	if err != nil {
		log.Fatal(err)
	}

	const backend = "https://api.acme.example"
	transport, err := device.NewTransport(device.Config{URL: backend, Token: token.Value, Key: key})
	if err != nil {
		log.Fatal(err)
	}
	client := &http.Client{Transport: transport, Timeout: time.Minute}
	resp, err := client.Post(backend+"/assets/"+token.AssetID+"/telemetry", "application/json", strings.NewReader(`{"celsius": 21.5}`))
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
}
