// Command canvas is a Canvas app: it greets the user named in a signed request,
// and asks one who has not approved it yet to do so.
package main

import (
	_ "embed"
	"flag"
	"html/template"
	"log"
	"net/http"
	"net/url"
	"os"
	"time"

	"example.com/tokengate/middleware"
	"example.com/tokengate/middleware/canvas"
)

var (
	//go:embed pages.html
	markup string
	pages  = template.Must(template.New("").Parse(markup))
)

func main() {
	listen := flag.String("listen", "127.0.0.1:3000", "the `address` to listen on")
	self := flag.String("url", "http://localhost:3000", "the `URL` at which browsers reach this app")
	org := flag.String("org", "http://127.0.0.1:8443", "the org's `URL`")
	orgID := flag.String("org-id", "00Dx00000000001", "the org's `ID`")
	clientID := flag.String("client-id", "fleet-canvas", "the app's consumer `key`")
	sdk := flag.String("sdk", "node_modules/@salesforce/canvas-js-sdk/js/canvas-all.js", "the Canvas JavaScript SDK's `file`")
	flag.Parse()
	if _, err := os.Stat(*sdk); err != nil {
		log.Fatalf("%v: run npm install @salesforce/canvas-js-sdk", err)
	}

	app, err := canvas.Handler(middleware.Canvas{Secrets: []string{os.Getenv("CANVAS_SECRET")}, Tenants: []string{*orgID}},
		http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			request, _ := canvas.FromContext(r.Context())
			show(w, "app", request)
		}))
	if err != nil {
		log.Fatalf("%v (the secret comes from CANVAS_SECRET)", err)
	}
	// Anyone can send the GET, so its loginUrl parameter is not to be trusted.
	approve := *org + "/services/oauth2/authorize?" +
		url.Values{"response_type": {"code"}, "client_id": {*clientID}, "redirect_uri": {*self + "/approved"}}.Encode()

	mux := http.NewServeMux()
	mux.Handle("POST /canvas", app)
	mux.HandleFunc("GET /canvas", func(w http.ResponseWriter, _ *http.Request) { show(w, "approve", approve) })
	mux.HandleFunc("GET /approved", func(w http.ResponseWriter, _ *http.Request) { show(w, "approved", nil) })
	mux.HandleFunc("GET /canvas-all.js", func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, *sdk) })
	log.Printf("open %s/canvas/%s", *org, *clientID)
	log.Fatal((&http.Server{Addr: *listen, Handler: mux, ReadTimeout: 30 * time.Second}).ListenAndServe())
}

func show(w http.ResponseWriter, page string, data any) {
	w.Header().Set("Cache-Control", "no-store")
	if err := pages.ExecuteTemplate(w, page, data); err != nil {
		log.Print(err)
	}
}
