package sidecar

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"example.com/tokengate/middleware"
)

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_, _ = w.Write(body)
}

func TestBodiesOfEverySizeKeepToTheirRequests(t *testing.T) {
	each(t, allWays, func(t *testing.T, w way) {
		g := w.start(t, echo)
		var clients sync.WaitGroup
		for _, letter := range "abcd" {
			clients.Go(func() {
				for _, size := range []int{0, 1, 2047, 5000, maxDirectBody, maxDirectBody + 1, 300_000, 7} {
					want := strings.Repeat(string(letter), size)
					res := must(g.client.Do(g.request("PUT", "/", strings.NewReader(want))))
					equal(t, "echo of "+strconv.Itoa(size), string(must(io.ReadAll(res.Body))) == want, true)
					res.Body.Close()
				}
			})
		}
		clients.Wait()
	})
}

func TestResponseFraming(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	const planted = ok + "Content-Length: 7\r\n\r\nplanted"
	each(t, rawWays, func(t *testing.T, w way) {
		for name, c := range map[string]struct {
			method, sent string
			hangUp       bool
			status       int
			// want is the body, or the reason of a 502.
			want string
		}{
			"length":           {sent: ok + "Content-Length: 2\r\n\r\nhi", status: 200, want: "hi"},
			"chunks":           {sent: ok + "Transfer-Encoding: chunked\r\n\r\n1\r\nh\r\n1;x\r\ni\r\n0\r\n\r\n", status: 200, want: "hi"},
			"chunks win":       {sent: ok + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", status: 200, want: "hi"},
			"until close":      {sent: "HTTP/1.0 201 Made\r\n\r\nhi", hangUp: true, status: 201, want: "hi"},
			"no content":       {sent: "HTTP/1.1 204 No Content\r\n\r\n", status: 204},
			"not modified":     {sent: "HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", status: 304},
			"head":             {method: "HEAD", sent: ok + "Content-Length: 9\r\n\r\n", status: 200},
			"unasked 100":      {sent: "HTTP/1.1 100 Continue\r\n\r\n" + ok + "Content-Length: 2\r\n\r\nhi", status: 200, want: "hi"},
			"large head":       {sent: ok + "A: " + strings.Repeat("a", 60<<10) + "\r\nContent-Length: 2\r\n\r\nhi", status: 200, want: "hi"},
			"second response":  {sent: ok + "Content-Length: 2\r\n\r\nhi" + planted, status: 200, want: "hi"},
			"body after head":  {method: "HEAD", sent: ok + "Content-Length: 45\r\n\r\n" + planted, status: 200},
			"two lengths":      {sent: ok + "Content-Length: 2\r\nContent-Length: 3\r\n\r\nhi", status: 502, want: "upstream_invalid"},
			"signed length":    {sent: ok + "Content-Length: +2\r\n\r\nhi", status: 502, want: "upstream_invalid"},
			"unknown encoding": {sent: ok + "Transfer-Encoding: gzip\r\n\r\nhi", status: 502, want: "upstream_invalid"},
			"not HTTP":         {sent: "SSH-2.0\r\n\r\n", status: 502, want: "upstream_invalid"},
			"status 099":       {sent: "HTTP/1.1 099 Odd\r\nContent-Length: 0\r\n\r\n", status: 502, want: "upstream_invalid"},
			"unasked 101":      {sent: "HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n", status: 502, want: "upstream_invalid"},
			"endless 1xx":      {sent: strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", maxInterim+1), status: 502, want: "upstream_invalid"},
			"too large a head": {sent: ok + "A: " + strings.Repeat("a", 70<<10) + "\r\n\r\n", status: 502, want: "upstream_invalid"},
			"half a head":      {sent: ok + "A: b\r\n", hangUp: true, status: 502, want: "upstream_closed"},
			"nothing":          {hangUp: true, status: 502, want: "upstream_closed"},
		} {
			if w.noPool && strings.HasSuffix(c.sent, planted) {
				continue // net/http notices such bytes on another goroutine, which races with the next request
			}
			t.Run(name, func(t *testing.T) {
				g := w.startRaw(t, func(conn *wire) {
					for req := conn.next(); req != nil; req = conn.next() {
						if req.URL.Path == "/next" {
							conn.say(ok + "Content-Length: 4\r\n\r\nnext")
						} else if conn.say(c.sent); c.hangUp {
							return
						}
					}
				})
				if res := g.do(g.request(c.method, "/", nil)); c.status == 502 {
					wantReason(t, res, 502, c.want)
				} else {
					wantBody(t, res, c.status, c.want)
				}
				wantBody(t, g.get("/next"), 200, "next")
			})
		}
	})
}

func TestResponseHeaders(t *testing.T) {
	each(t, rawWays, func(t *testing.T, w way) {
		for _, hop := range []string{"Connection: keep-alive\r\nKeep-Alive: timeout=5", "Connection: x-hop\r\nX-Hop: 1\r\nUpgrade: h2c"} {
			g := w.startRaw(t, func(c *wire) {
				c.next()
				c.say("HTTP/1.1 200 OK\r\nDate: then\r\nset-cookie: a\r\nSet-Cookie: b\r\n" + hop + "\r\nContent-Length: 6\r\n\r\n<html>")
			})
			equal(t, "headers", fmt.Sprint(g.get("/").Header), "map[Content-Length:[6] Date:[then] Set-Cookie:[a b]]")
		}
	})
}

func TestCORSHeadersAreNotDoubled(t *testing.T) {
	each(t, allWays, func(t *testing.T, w way) {
		g := w.start(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/broken" {
				panic(http.ErrAbortHandler)
			}
			w.Header().Set("Access-Control-Allow-Origin", "*")
			w.Header().Set("Access-Control-Allow-Credentials", "true")
			w.Header().Set("Access-Control-Expose-Headers", "ETag, date")
			w.Header().Set("Vary", "Accept")
		}, func(_ *Config, m *middleware.Config) {
			m.CORS = &middleware.CORS{Origins: []string{"https://app.example"}}
		})
		req := g.request("GET", "/", nil)
		req.Header.Set("Origin", "https://app.example")
		h := g.do(req).Header
		equal(t, "origin", values(h, "Access-Control-Allow-Origin"), "https://app.example")
		equal(t, "credentials", values(h, "Access-Control-Allow-Credentials"), "")
		equal(t, "exposed", values(h, "Access-Control-Expose-Headers"), "ETag, date, WWW-Authenticate, X-Deny-Reason, DPoP-Nonce, Retry-After")
		equal(t, "vary", values(h, "Vary"), "Accept, Origin")

		req = g.request("GET", "/broken", nil)
		req.Header.Set("Origin", "https://app.example")
		res := g.do(req)
		wantReason(t, res, 502, "upstream_closed")
		equal(t, "origin of a failure", values(res.Header, "Access-Control-Allow-Origin"), "https://app.example")
	})
}

func TestResponseTrailers(t *testing.T) {
	each(t, allWays, func(t *testing.T, w way) {
		g := w.start(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/announced" {
				w.Header().Set("Trailer", "Checksum")
			}
			say(w, "body")
			w.Header().Set(http.TrailerPrefix+"Checksum", "1")
		})
		for _, path := range []string{"/announced", "/unannounced"} {
			res := g.get(path)
			wantBody(t, res, 200, "body")
			equal(t, path, fmt.Sprint(res.Trailer), "map[Checksum:[1]]")
		}
	})
}

func TestEarlyHints(t *testing.T) {
	each(t, allWays, func(t *testing.T, w way) {
		hints := make(chan string, 4)
		g := w.start(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Link", "</a.css>")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			say(w, <-hints) // so the hint must arrive before the response exists
		})
		req := g.request("GET", "/", nil)
		res := g.do(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(code int, h textproto.MIMEHeader) error {
				hints <- fmt.Sprint(code, h["Link"])
				return nil
			},
		})))
		wantBody(t, res, 200, "103 [</a.css>]")
		equal(t, "Link in the final response", res.Header.Get("Link"), "")
	})
}

func TestBrokenResponseIsNotPassedOffAsWhole(t *testing.T) {
	each(t, allWays, func(t *testing.T, w way) {
		seen := make(chan struct{})
		g := w.start(t, func(w http.ResponseWriter, _ *http.Request) {
			say(w, "part")
			<-seen
			panic(http.ErrAbortHandler)
		})
		res := g.get("/")
		wantNext(t, res.Body, "part")
		close(seen)
		if _, err := io.ReadAll(res.Body); err == nil || isTimeout(err) {
			t.Errorf("the body ended with %v", err)
		}
	})
}

func TestOnlySafeRequestsAreRepeated(t *testing.T) {
	each(t, rawWays, func(t *testing.T, w way) {
		for method, wantSeen := range map[string]int32{"GET": 2, "POST": 1, "DELETE": 1} {
			var seen atomic.Int32
			g := w.startRaw(t, func(c *wire) {
				for req := c.next(); req != nil; req = c.next() {
					if req.URL.Path == "/dropped" && seen.Add(1) == 1 {
						return
					}
					c.say("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
				}
			})
			// On one connection, the second request starts after the first has released the backend's.
			c := g.open("GET /")
			wantBody(t, c.response(t), 200, "")
			c.say(g.head(method + " /dropped"))
			if method == "GET" {
				wantBody(t, c.response(t), 200, "")
			} else {
				wantReason(t, c.response(t), 502, "upstream_closed")
			}
			equal(t, method+" requests at the backend", seen.Load(), wantSeen)
		}
	})
}
