package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"example.com/tokengate/middleware"
)

func ExampleValidator_Wrap() {
	org := startExampleOrg()
	defer org.Close()

	v, err := middleware.New(context.Background(), middleware.Config{Issuers: []middleware.Issuer{{
		URL:       org.URL, // such as https://acme.my.site.com
		Audiences: []string{"https://api.acme.example"},
		Tenants:   []string{"00Dx00000000001"},
	}}})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	handler := v.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, _ := middleware.FromContext(r.Context())
		fmt.Fprintln(w, "hello,", id.SubjectID())
	}))

	get(handler, "/", org.AccessToken)
	get(handler, "/", "")
	// Output:
	// 200 hello, 005x00000000001AAA
	// 401 {"error":"unauthorized","error_description":"the request has no Bearer or DPoP token","reason":"token_missing"}
}

func ExampleRequire() {
	org := startExampleOrg()
	defer org.Close()
	v, err := middleware.New(context.Background(), org.Config)
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	done := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "done") })
	mux := http.NewServeMux()
	mux.Handle("/orders", middleware.Require(middleware.Scope("api"))(done))
	mux.Handle("/telemetry", middleware.Require(middleware.Device(), middleware.Possession())(done))

	get(v.Wrap(mux), "/orders", org.AccessToken)
	get(v.Wrap(mux), "/telemetry", org.AccessToken)
	// Output:
	// 200 done
	// 403 {"error":"insufficient_scope","error_description":"this kind of token is not allowed here","reason":"kind_not_allowed"}
}

func ExampleValidator_Verify() {
	org := startExampleOrg()
	defer org.Close()
	v, err := middleware.New(context.Background(), org.Config)
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	for _, token := range []string{org.AccessToken, org.ExpiredToken} {
		switch id, err := v.Verify(context.Background(), token); {
		case errors.Is(err, middleware.ErrTokenExpired):
			fmt.Println("log in again")
		case err != nil:
			fmt.Println(err)
		default:
			fmt.Println(id.Kind(), id.Tenant(), id.Scopes())
		}
	}
	// Output:
	// access 00Dx00000000001EAA [api web]
	// log in again
}

func ExampleValidator_Check() {
	org := startExampleOrg()
	defer org.Close()
	org.Config.Routes = []middleware.Route{{Path: "/admin/**", Roles: []string{"role:Support"}}, {Path: "/**"}}
	v, err := middleware.New(context.Background(), org.Config)
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	header := http.Header{"Authorization": {"Bearer " + org.AccessToken}}
	for _, path := range []string{"/orders", "/admin/users"} {
		d := v.Check(context.Background(), middleware.Request{Method: "GET", Path: path, Header: header})
		fmt.Printf("%s %d %q\n", d.Route(), d.Status(), string(d.Reason()))
	}
	// Output:
	// /** 200 ""
	// /admin/** 403 "role_missing"
}

func ExampleConfig_denyHandler() {
	org := startExampleOrg()
	defer org.Close()
	org.Config.DenyHandler = func(w http.ResponseWriter, _ *http.Request, err *middleware.Error) {
		http.Error(w, "Sorry: "+err.Description, err.Reason.Status())
	}
	v, err := middleware.New(context.Background(), org.Config)
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	get(v.Wrap(http.NotFoundHandler()), "/", org.ExpiredToken)
	// Output:
	// 401 Sorry: the token has expired
}

// get sends a request with a bearer token, and prints the answer.
func get(h http.Handler, path, token string) {
	r, w := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer "+token)
	h.ServeHTTP(w, r)
	fmt.Print(w.Code, " ", w.Body)
}
