package main

import (
	"encoding/json"
	"net/http"
	"sync"

	"github.com/gorilla/mux"

	"example.com/tokengate/middleware"
)

const (
	maxReading = 4 << 10
	maxAssets  = 100_000
)

type reading struct {
	Celsius float64 `json:"celsius"`
}

// api keeps the latest reading of each asset.
type api struct {
	mu     sync.Mutex
	latest map[string]reading
}

func newRouter(v *middleware.Validator) http.Handler {
	a := &api{latest: map[string]reading{}}
	router := mux.NewRouter()
	router.HandleFunc("/status", func(w http.ResponseWriter, _ *http.Request) { reply(w, "ok") })

	// Every route below needs a valid token, and then what its handler requires.
	private := router.NewRoute().Subrouter()
	private.Use(v.Wrap)
	handle := func(method, path string, handler http.HandlerFunc, needs ...middleware.Requirement) {
		private.Handle(path, middleware.Require(needs...)(handler)).Methods(method)
	}
	handle(http.MethodGet, "/me", whoAmI)
	handle(http.MethodPost, "/readings", a.record, middleware.Device(), middleware.Possession())
	handle(http.MethodGet, "/assets/{asset}/reading", a.show, middleware.Scope("api"))
	handle(http.MethodDelete, "/assets/{asset}/reading", a.forget, middleware.Scope("api"), middleware.Role("role:Support"))
	return router
}

func whoAmI(w http.ResponseWriter, r *http.Request) {
	id, _ := middleware.FromContext(r.Context())
	reply(w, map[string]any{"kind": id.Kind(), "subject": id.Subject(), "asset": id.AssetID()})
}

// record takes the asset from the token, so no device can write for another.
func (a *api) record(w http.ResponseWriter, r *http.Request) {
	id, _ := middleware.FromContext(r.Context())
	if id.AssetID() == "" {
		http.Error(w, "this device is linked to no asset", http.StatusForbidden)
		return
	}
	var next reading
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxReading)).Decode(&next); err != nil {
		http.Error(w, `the body must be such as {"celsius": 21.5}`, http.StatusBadRequest)
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, known := a.latest[id.AssetID()]; !known && len(a.latest) >= maxAssets {
		http.Error(w, "no room for another asset", http.StatusInsufficientStorage)
		return
	}
	a.latest[id.AssetID()] = next
	w.WriteHeader(http.StatusNoContent)
}

func (a *api) show(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	last, ok := a.latest[mux.Vars(r)["asset"]]
	a.mu.Unlock()
	if !ok {
		http.NotFound(w, r)
		return
	}
	reply(w, last)
}

func (a *api) forget(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.latest, mux.Vars(r)["asset"])
	w.WriteHeader(http.StatusNoContent)
}

func reply(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // a client that has gone needs no answer
}
