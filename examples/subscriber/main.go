// Command subscriber runs the sample org, and opens a support case for each
// device that registers for the first time.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"os"
	"os/signal"
	"path/filepath"

	"example.com/tokengate/issuer"
)

func main() {
	cfg := issuer.Sample()
	flag.StringVar(&cfg.Listen, "listen", "127.0.0.1:8443", "the org's `address`")
	flag.StringVar(&cfg.DataDir, "data", "data", "the `directory` for the org's store and for cases.jsonl")
	flag.Parse()
	if err := run(cfg); err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func run(cfg issuer.Config) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	org, err := issuer.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer org.Close()
	desk, err := openDesk(filepath.Join(cfg.DataDir, "cases.jsonl"))
	if err != nil {
		return err
	}
	defer desk.file.Close()
	log.Printf("waiting for devices at %s", org.URL())
	return follow(ctx, org, desk)
}

// follow resumes after the event of the last case, so that a restart neither
// misses a device nor opens its case twice.
func follow(ctx context.Context, org *issuer.Issuer, desk *desk) error {
	sub, err := org.Subscribe(ctx, desk.resumeFrom)
	if errors.Is(err, issuer.ErrReplayID) {
		log.Printf("%v: going on from the oldest retained event", err)
		sub, err = org.Subscribe(ctx, issuer.ReplayAll)
	}
	for err == nil {
		var event issuer.AssetTokenEvent
		if event, err = sub.Next(ctx); err == nil {
			err = desk.welcome(event)
		}
	}
	return err
}
