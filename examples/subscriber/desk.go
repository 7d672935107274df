package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"

	"example.com/tokengate/issuer"
)

// supportCase holds its event's replay ID, so that one write both opens the case
// and records the progress.
type supportCase struct {
	ReplayID int64  `json:"replay_id"`
	Device   string `json:"device"`
	Subject  string `json:"subject"`
	UserID   string `json:"user_id"`
}

// desk stands for a support system. It keeps its cases in a file, one a line.
type desk struct {
	file       *os.File
	known      map[string]bool
	resumeFrom int64
}

func openDesk(path string) (*desk, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	d := &desk{file, map[string]bool{}, issuer.ReplayAll}
	for cases := json.NewDecoder(file); cases.More(); {
		var c supportCase
		if err := cases.Decode(&c); err != nil {
			return nil, errors.Join(fmt.Errorf("reading %s: %w", path, err), file.Close())
		}
		d.known[c.Device], d.resumeFrom = true, c.ReplayID
	}
	return d, nil
}

// welcome opens a case, unless the event is only a known device renewing its token.
func (d *desk) welcome(e issuer.AssetTokenEvent) error {
	device := cmp.Or(e.DeviceID, e.AssetID)
	if device == "" || d.known[device] {
		return nil
	}
	c := supportCase{e.ReplayID, device, "Help to set up " + cmp.Or(e.AssetName, device), e.UserID}
	if err := errors.Join(json.NewEncoder(d.file).Encode(c), d.file.Sync()); err != nil {
		return err
	}
	d.known[device] = true
	log.Printf("opened the case %q", c.Subject)
	return nil
}
