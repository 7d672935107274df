// Telemetry is a small backend for device readings, to run behind the sidecar.
// It knows nothing of tokens: the sidecar says who is calling, in headers.
package main

import (
	"encoding/json"
	"flag"
	"log"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	maxBody     = 4 << 10
	maxReadings = 100 // for each asset
	maxAssets   = 10_000
)

type reading struct {
	Time time.Time `json:"time"`
	// Device is what the registering user typed: a label, and no more.
	Device string             `json:"device,omitempty"`
	Values map[string]float64 `json:"values"`
}

// store keeps each asset's latest readings in memory.
type store struct {
	mu       sync.Mutex
	readings map[string][]reading
}

func newHandler() http.Handler {
	s := &store{readings: map[string][]reading{}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("POST /assets/{asset}/readings", s.add)
	mux.HandleFunc("GET /assets/{asset}/readings", s.list)
	return mux
}

// assetKey drops the checksum of a Salesforce ID, whose 15- and 18-character
// forms name the same record.
func assetKey(id string) string {
	if len(id) == 18 {
		return id[:15]
	}
	return id
}

func (s *store) add(w http.ResponseWriter, r *http.Request) {
	// The route's match rule has compared these already. Doing so again keeps
	// the data safe from a mistake in the configuration.
	asset := assetKey(r.Header.Get("X-Identity-Asset-Id"))
	if asset != assetKey(r.PathValue("asset")) {
		http.Error(w, "only an asset's own device may report for it", http.StatusForbidden)
		return
	}
	next := reading{Time: time.Now().UTC(), Device: r.Header.Get("X-Identity-Device-Id")}
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody)).Decode(&next.Values); err != nil || len(next.Values) == 0 {
		http.Error(w, `send a JSON object of numbers, up to 4 KiB, such as {"celsius": 21}`, http.StatusBadRequest)
		return
	}
	if !s.append(asset, next) {
		http.Error(w, "there is no room for another asset", http.StatusInsufficientStorage)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

func (s *store) append(asset string, next reading) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	kept := s.readings[asset]
	if kept == nil && len(s.readings) == maxAssets {
		return false
	}
	if len(kept) == maxReadings {
		kept = slices.Delete(kept, 0, 1)
	}
	s.readings[asset] = append(kept, next)
	return true
}

func (s *store) list(w http.ResponseWriter, r *http.Request) {
	// Which users may read is the route's business: it asks for a role.
	if r.Header.Get("X-Identity-Kind") != "access" || !strings.HasPrefix(r.Header.Get("X-Identity-Subject"), "uid:") {
		http.Error(w, "only a user may read", http.StatusForbidden)
		return
	}
	s.mu.Lock()
	readings := append([]reading{}, s.readings[assetKey(r.PathValue("asset"))]...)
	s.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(readings) // a client that has gone needs no answer
}

func main() {
	// Whoever reaches this port directly can claim any identity, so it is on loopback.
	listen := flag.String("listen", "127.0.0.1:9000", "the address that the sidecar forwards to")
	flag.Parse()
	log.Printf("listening on %s", *listen)
	server := &http.Server{Addr: *listen, Handler: newHandler(), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}
