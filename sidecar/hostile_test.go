package sidecar

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"example.com/tokengate/middleware"
)

func TestHeadersThatMoveThePathOrThePeer(t *testing.T) {
	each(t, rawWays, func(t *testing.T, w way) {
		backend, seen := record()
		g := w.start(t, backend)
		for name := range strings.FieldsSeq("SCRIPT_NAME Script-Name PATH_INFO X-Script-Name True-Client-IP Client-IP X-Client-IP") {
			g.open("GET /", name+": forged", "Script-Id: kept")
			got := fmt.Sprint(receive(t, seen).Header)
			equal(t, name+" arrived", strings.Contains(got, "forged"), false)
			equal(t, "another arrived", strings.Contains(got, "kept"), true)
		}
	})
}

func TestConnectionCannotRemoveWhatWasJudged(t *testing.T) {
	each(t, rawWays, func(t *testing.T, w way) {
		backend, seen := record()
		g := w.start(t, backend)
		g.open("GET /", "Connection: authorization,\tDPoP , content-type", "Connection: ,x-HOP", "DPoP: p", "Content-Type: a/b", "X-Hop: 1")
		got := receive(t, seen).Header
		for name, want := range map[string]string{"Authorization": "Bearer " + g.token, "Dpop": "p", "Content-Type": "a/b", "X-Hop": ""} {
			equal(t, name+" is as expected", values(got, name) == want, true)
		}
	})
}

// The backend here misplaces a body, so only a closed connection keeps it from the next client.
func TestDoubtfulExchangeEndsItsConnection(t *testing.T) {
	const planted = "HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nplanted"
	each(t, rawWays, func(t *testing.T, w way) {
		for _, first := range [][]string{{"HEAD /", "Upgrade: x"}, {"HEAD /"}, {"get /", "Content-Length: 1"}} {
			g := w.startRaw(t, func(c *wire) {
				late := ""
				for req := c.next(); req != nil; req = c.next() {
					if req.URL.Path == "/next" {
						c.say(late + "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nnext")
					} else {
						c.say("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
						late = planted
					}
				}
			})
			c := g.open(first[0], first[1:]...)
			if first[0] == "get /" {
				c.say("x")
			}
			equal(t, "status", c.response(t).StatusCode, 200)
			for _, headers := range [][]string{nil, {"Upgrade: x"}} { // one for each pool
				c.say(g.head("GET /next", headers...))
				equal(t, fmt.Sprint("after ", first), string(must(io.ReadAll(c.response(t).Body))), "next")
			}
		}
	})
}

func TestRequestsThatNetHTTPAnswersTimeOutToo(t *testing.T) {
	t.Parallel()
	g := directWay.start(t, echo, timeouts(Timeouts{Header: 5 * brief, Body: brief}))
	stalled := map[string]*wire{}
	for _, sent := range []string{
		"", "PRI * HTTP/2.0\r\n",
		"OPTIONS * HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n",
		"POST / HTTP/1.1\r\nHost: a\r\nExpect: x\r\nContent-Length: 9\r\n\r\n",
	} {
		stalled[sent] = g.dial()
		stalled[sent].say(sent)
	}
	for sent, c := range stalled {
		t.Run(sent, func(t *testing.T) { c.wantClosed(t) })
	}
}

func TestExpectAndTrailerArriveWellFormed(t *testing.T) {
	each(t, rawWays, func(t *testing.T, w way) {
		g := w.startRaw(t, func(c *wire) {
			req := must(http.ReadRequest(c.in))
			c.say("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\nGot: " + values(req.Header, "Expect") + "\r\n\r\n")
			_, _ = io.Copy(io.Discard, c.in)
		})
		equal(t, "with a body", g.open("PUT /", "Expect: y 100-continue", "Content-Length: 1").final(t).Header.Get("Got"), "100-continue")
		equal(t, "without", g.open("GET /", "Expect: 100-continue").final(t).Header.Get("Got"), "")
		c := g.open("PUT /", "Transfer-Encoding: chunked", "Trailer: a b")
		c.say("0\r\n\r\n")
		equal(t, "status with an invalid trailer name", c.final(t).StatusCode, 200)
	})
}

func (c *wire) final(t testing.TB) *http.Response {
	t.Helper()
	for {
		if res := c.response(t); res.StatusCode >= 200 {
			return res
		}
	}
}

func TestLogQuotesNoMessage(t *testing.T) {
	each(t, rawWays, func(t *testing.T, w way) {
		for _, sent := range []string{
			"HTTP/1.1 200 OK\r\nSet-Cookie: secret\x01\r\n\r\n",
			"HTTP/1.1 200 OK\r\n secret\r\n\r\n",
			"HTTP/1.1 200 OK\r\nsecret\r\n\r\n",
			"{\"token\":\"secret\"}\r\n\r\n",
			"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nsecret\r\n\r\n",
		} {
			log := make(lines, 16)
			w.startRaw(t, func(c *wire) {
				c.next()
				c.say(sent)
			}, func(c *Config, _ *middleware.Config) { c.Logger = slog.New(slog.NewTextHandler(log, nil)) }).open("GET /")
			if line := receive(t, log); strings.Contains(line, "secret") || !strings.Contains(line, "malformed") {
				t.Errorf("logged %s", line)
			}
		}
	})
}

// deaf is a client that accepts no 1xx response until the test ends.
type deaf struct {
	*httptest.ResponseRecorder
	stuck, released chan struct{}
}

func (d deaf) WriteHeader(status int) {
	if status < 200 {
		close(d.stuck)
		<-d.released
	}
}

func TestStalledHintHoldsUpNobodyElse(t *testing.T) {
	t.Parallel()
	g := h2cWay.start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hint" {
			w.WriteHeader(http.StatusEarlyHints)
		}
	})
	client := deaf{httptest.NewRecorder(), make(chan struct{}), make(chan struct{})}
	req := httptest.NewRequest("GET", "/hint", nil)
	req.Header.Set("Authorization", "Bearer "+g.token)
	defer close(client.released)
	go g.proxy.ServeHTTP(client, req)
	receive(t, client.stuck)
	wantBody(t, g.get("/"), 200, "")
}

func TestStalledReaderHoldsLittleMemory(t *testing.T) {
	t.Parallel()
	taken := make(chan int64, 1)
	g := h2cWay.start(t, func(w http.ResponseWriter, _ *http.Request) {
		n, _ := io.Copy(w, zeros{})
		taken <- n
	}, timeouts(Timeouts{Send: 10 * brief}))
	g.client.Transport.(*http.Transport).HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}
	g.get("/")
	if n := receive(t, taken); n > 1<<20 {
		t.Errorf("the proxy took %d KiB for a client that reads nothing", n>>10)
	}
}

func TestEarlyResponseEndsWhileTheBodyIsStalled(t *testing.T) {
	each(t, http1Ways, func(t *testing.T, w way) {
		g := w.start(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			_, _ = r.Body.Read(make([]byte, 1))
			w.Header().Set("Connection", "close")
			say(w, "enough")
		}, timeouts(Timeouts{Body: time.Hour}))
		c := g.open("POST /", "Transfer-Encoding: chunked")
		c.say("1\r\nx\r\n")
		res := c.response(t)
		wantNext(t, res.Body, "enough")
		if w.scheme != "http" { // Go's HTTP/1.1 backend itself waits for the body
			wantBody(t, res, 200, "")
		}
	})
}

func TestImpossibleHTTP2Status(t *testing.T) {
	t.Parallel()
	for status, reason := range map[string]string{"101": "upstream_closed", "1000": "upstream_invalid"} {
		g := way{scheme: "h2c"}.startRaw(t, func(c *wire) {
			_, _ = c.in.Discard(len(http2.ClientPreface))
			framer := http2.NewFramer(c, c.in)
			_ = framer.WriteSettings()
			for frame, err := framer.ReadFrame(); err == nil; frame, err = framer.ReadFrame() {
				if frame.Header().Type == http2.FrameHeaders {
					var block strings.Builder
					_ = hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: ":status", Value: status})
					_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: frame.Header().StreamID, BlockFragment: []byte(block.String()), EndHeaders: true})
				}
			}
		})
		t.Run(status, func(t *testing.T) { wantReason(t, g.open("GET /").response(t), 502, reason) })
	}
}

func TestTunnelDropsAStalledBackend(t *testing.T) {
	t.Parallel()
	c := directWay.startRaw(t, func(c *wire) {
		c.next()
		c.say(switched + "websocket\r\n\r\n")
		<-t.Context().Done()
	}, timeouts(Timeouts{Response: 20 * brief})).open("GET /", upgradeHeaders...)
	equal(t, "status", c.response(t).StatusCode, 101)
	if _, err := io.Copy(struct{ net.Conn }{c}, zeros{}); isTimeout(err) {
		t.Error("the tunnel is still open")
	}
}
