package cli

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"
)

func init() { commands = append(commands, deviceCommand) }

// deviceOptions are the flags that both device commands take.
type deviceOptions struct {
	file      string
	caFile    string
	allowHTTP bool
}

func deviceCommand() *cobra.Command {
	var opts deviceOptions
	cmd := &cobra.Command{
		Use:   "device",
		Short: "Act as a device: register it, then send signed requests",
		Example: `  tokengate device register --issuer https://acme.my.site.com --client-id fleet-app --serial SN-1
  tokengate device request -d '{"celsius": 21}' https://api.acme.example/telemetry`,
		// Without these two, a mistyped subcommand would print help and succeed.
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	flags := cmd.PersistentFlags()
	flags.StringVar(&opts.file, "file", "device.json", "the `FILE` that holds the device's key and token")
	flags.StringVar(&opts.caFile, "cacert", "", "trust only the certificates in this PEM `FILE`")
	flags.BoolVar(&opts.allowHTTP, "allow-http", false, "allow plain http beyond loopback")
	cmd.AddCommand(deviceRegisterCommand(&opts), deviceRequestCommand(&opts))
	return cmd
}

func (o *deviceOptions) transport() (*http.Transport, error) {
	t := http.DefaultTransport.(*http.Transport).Clone()
	t.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	if o.caFile != "" {
		certs, err := readInput(o.caFile, nil, maxDeviceFile)
		if err != nil {
			return nil, err
		}
		t.TLSClientConfig.RootCAs = x509.NewCertPool()
		if !t.TLSClientConfig.RootCAs.AppendCertsFromPEM(certs) {
			return nil, fmt.Errorf("%s holds no PEM certificate", o.caFile)
		}
	}
	return t, nil
}
