package sidecar

import (
	"bytes"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"testing"
)

// skipHead reads one message head without allocating, and reports whether its first line has want.
func (c *wire) skipHead(want string) bool {
	line, err := c.in.ReadSlice('\n')
	found := bytes.Contains(line, []byte(want))
	for err == nil && len(line) > len("\r\n") {
		line, err = c.in.ReadSlice('\n')
	}
	return found && err == nil
}

// BenchmarkHotToken compares both ways to the backend with Wrap around
// httputil.ReverseProxy. The times include the client and the backend; the
// allocations are the proxy's alone.
func BenchmarkHotToken(b *testing.B) {
	response := []byte("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 2\r\n\r\nok")
	for _, w := range append(rawWays[:2:2], way{name: "ReverseProxy", scheme: "http"}) {
		b.Run(w.name, func(b *testing.B) {
			g := w.startRaw(b, func(c *wire) {
				for c.skipHead("GET") {
					_, _ = c.Write(response)
				}
			})
			if w.name == "ReverseProxy" {
				peer := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: g.proxy.address})
				peer.Transport = new(http.Transport)
				server, listener := g.proxy.Server(), listen(b)
				server.Handler, g.addr = g.proxy.validator.Wrap(peer), listener.Addr().String()
				go func() { _ = server.Serve(listener) }()
				defer server.Close()
			}
			c, request := g.dial(), []byte(g.head("GET /a/b", "User-Agent: bench", "Accept: */*"))
			b.ReportAllocs()
			for b.Loop() {
				if _, err := c.Write(request); err != nil || !c.skipHead(" 200 ") {
					b.Fatal("no 200 response")
				}
				_, _ = c.in.Discard(len("ok"))
			}
		})
	}
}

// BenchmarkLongConnectionHeader sends the same bytes under two names. Both
// should cost about the same, however many other headers there are.
func BenchmarkLongConnectionHeader(b *testing.B) {
	for _, name := range []string{"Other", "Connection"} {
		b.Run(name, func(b *testing.B) {
			g := directWay.start(b, echo)
			headers := []string{name + ": " + strings.Repeat(",", 30_000)}
			for i := range 4000 {
				headers = append(headers, strconv.Itoa(i)+":")
			}
			for b.Loop() {
				wantBody(b, g.open("GET /", headers...).response(b), 200, "")
			}
		})
	}
}
