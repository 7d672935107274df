package issuer

import (
	"net/http"
	"net/url"

	"github.com/gorilla/mux"
)

const (
	pathKeys       = "/id/keys"
	pathToken      = "/services/oauth2/token"
	pathAuthorize  = "/services/oauth2/authorize"
	pathApprove    = "/services/oauth2/approve"
	pathSuccess    = "/services/oauth2/success"
	pathUserinfo   = "/services/oauth2/userinfo"
	pathIntrospect = "/services/oauth2/introspect"
	pathRevoke     = "/services/oauth2/revoke"
	pathLogin      = "/login"
	pathLogout     = "/secur/logout.jsp"
	pathConnect    = "/setup/connect"
	pathFrontdoor  = "/secur/frontdoor.jsp"
	pathCanvas     = "/canvas/"
	pathCometD     = `/cometd/{version:\d{2,3}\.0}{type:(?:/[a-z]*)?}`
	pathData       = `/services/data/{version:v\d{2,3}\.0}`
	pathAssets     = pathData + "/sobjects/{object:(?i:Asset)}"
	// pathSignedRequest follows pathData.
	pathSignedRequest = "/platformconnect/signedrequest"
)

// maxBody leaves room for a SAML response.
const maxBody = 256 << 10

func (s *Issuer) routes() http.Handler {
	const get, post, patch = http.MethodGet, http.MethodPost, http.MethodPatch
	// Paths stay encoded because a serial number may hold a slash.
	router := mux.NewRouter().UseEncodedPath().SkipClean(true)
	route := func(path string, handler http.HandlerFunc, methods ...string) {
		router.Handle(path, handler).Methods(methods...)
	}

	route("/.well-known/openid-configuration", s.oauth(s.serveDiscovery), get, http.MethodHead)
	route(pathKeys, s.oauth(s.serveKeys), get, http.MethodHead)
	route(pathToken, s.oauth(s.serveToken), post)
	route(pathIntrospect, s.oauth(s.serveIntrospect), post)
	route(pathRevoke, s.oauth(s.serveRevoke), get, post)
	route(pathUserinfo, s.identity(s.serveUserinfo), get, post)
	route("/id/{org}/{user}", s.identity(s.serveIdentity), get, post)

	route("/", s.page(s.serveHome), get)
	router.Handle(pathAuthorize, s.oauth(s.serveGuestAuthorize)).Methods(get, post).Headers(headerRequestType, "")
	route(pathAuthorize, s.page(s.serveAuthorize), get, post)
	route(pathApprove, s.page(s.serveApprove), post)
	route(pathSuccess, s.page(s.serveSuccess), get)
	route(pathLogin, s.page(s.serveLoginPage), get)
	route(pathLogin, s.page(s.serveLogin), post)
	route(pathLogout, s.page(s.serveLogout), post)
	route(pathConnect, s.page(s.serveConnectPage), get)
	route(pathConnect, s.page(s.serveConnect), post)
	route(pathFrontdoor, s.page(s.serveFrontdoor), get, post)
	route(pathCanvas+"{app}", s.page(s.serveCanvasPage), get)
	route(pathData+pathSignedRequest, s.oauth(s.serveCanvasRefresh), post)
	route(pathData+pathSignedRequest, s.rest(s.serveSignedRequest), get)

	route(pathCometD, s.serveCometD, post)
	route("/services/data{slash:/?}", s.serveVersions, get)
	route(pathData+"/query{slash:/?}", s.rest(s.serveQuery), get)
	route(pathAssets+"{slash:/?}", s.rest(s.serveCreateAsset), post)
	route(pathAssets+"/{id}", s.rest(s.serveReadAsset), get)
	route(pathAssets+"/{id}", s.rest(s.serveUpdateAsset), patch)
	route(pathAssets+"/{field:(?i:SerialNumber)}/{serial}", s.rest(s.serveReadAsset), get)

	router.NotFoundHandler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { errNotFound.write(w) })
	router.MethodNotAllowedHandler = s.oauth(func(_ http.ResponseWriter, r *http.Request) error {
		return &oauthError{status: http.StatusMethodNotAllowed, code: "invalid_request", description: "this endpoint does not take " + r.Method}
	})
	return s.guard(http.StripPrefix(s.org.basePath, router))
}

// guard applies what holds for every request.
func (s *Issuer) guard(next http.Handler) http.Handler {
	origins := s.org.appOrigins()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Cache-Control", "no-cache, no-store")
		h.Set("Pragma", "no-cache")
		h.Set("X-Content-Type-Options", "nosniff")
		if s.org.loopbackOnly && !s.org.isLocal(r) {
			http.Error(w, "This org has the sample credentials, so it answers only on loopback.", http.StatusForbidden)
			return
		}
		// Scripts on an app's own origin may call the APIs, but never with cookies.
		if origin := r.Header.Get("Origin"); origins[origin] {
			h.Set("Access-Control-Allow-Origin", origin)
			h.Set("Access-Control-Expose-Headers", "WWW-Authenticate, Location")
			if r.Method == http.MethodOptions {
				h.Set("Access-Control-Allow-Methods", "GET, POST, PATCH")
				h.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, DPoP, Uvid-Hint, Auth-Request-Type")
				w.WriteHeader(http.StatusNoContent)
				return
			}
		}
		http.MaxBytesHandler(next, maxBody).ServeHTTP(w, r)
	})
}

func (o *org) appOrigins() map[string]bool {
	origins := map[string]bool{}
	for _, a := range o.apps {
		for _, uri := range a.RedirectURIs {
			if u, ok := parseWebURL(uri); ok {
				origins[u.Scheme+"://"+u.Host] = true
			}
		}
	}
	return origins
}

// pathValue returns a route variable, decoded.
func pathValue(r *http.Request, name string) string {
	value, _ := url.PathUnescape(mux.Vars(r)[name]) // net/http has refused bad escapes
	return value
}
