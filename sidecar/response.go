package sidecar

import (
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
)

const bufferSize = 32 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// dropHopByHop removes the response headers that describe the backend's
// connection (RFC 9110 §7.6.1).
func dropHopByHop(h http.Header) {
	named := connectionOptions(h)
	for name := range h {
		switch name {
		case "Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authenticate", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
			delete(h, name)
		default:
			if named[name] {
				delete(h, name)
			}
		}
	}
}

// addDecision adds the validator's headers to the backend's. Lists are merged.
// Otherwise ours wins, since a browser refuses two allowed origins.
func (x *exchange) addDecision(h http.Header) {
	ours := x.decision.Header()
	if ours["Access-Control-Allow-Origin"] != nil {
		delete(h, "Access-Control-Allow-Credentials")
	}
	for name, values := range ours {
		if theirs := h[name]; theirs != nil && (name == "Vary" || name == "Access-Control-Expose-Headers") {
			merged := strings.Join(theirs, ", ")
			for item := range strings.SplitSeq(values[0], ", ") {
				if !httpguts.HeaderValuesContainsToken(theirs, item) {
					merged += ", " + item
				}
			}
			values = []string{merged}
		}
		h[name] = values
	}
}

// inform relays a 1xx response. 100 is left out: the client gets ours when its
// body is first read.
func (x *exchange) inform(status int, header http.Header) {
	if status == http.StatusContinue || !x.r.ProtoAtLeast(1, 1) {
		return
	}
	dropHopByHop(header)
	x.writeInterim(status, header)
}

func (x *exchange) writeInterim(status int, header http.Header) {
	h := x.w.Header()
	before := maps.Clone(h)
	maps.Copy(h, header)
	x.armWrite()
	x.w.WriteHeader(status)
	x.writeBy(time.Time{})
	clear(h)
	maps.Copy(h, before)
}

// writeHead begins the response, whose headers are already in x.w.
func (x *exchange) writeHead(status int) {
	h := x.w.Header()
	x.addDecision(h)
	if _, ok := h["Content-Type"]; !ok {
		h["Content-Type"] = nil // or net/http would guess one
	}
	x.w.WriteHeader(status)
}

// relay sends res to the client, each part as it arrives. If the body has begun
// to arrive, the head goes out together with it.
func (x *exchange) relay(res *http.Response, bodyArrived bool) {
	h := x.w.Header()
	dropHopByHop(res.Header)
	maps.Copy(h, res.Header)
	announced := slices.Sorted(maps.Keys(res.Trailer))
	if len(announced) > 0 {
		h["Trailer"] = []string{strings.Join(announced, ", ")}
		delete(h, "Content-Length") // HTTP/1.1 has trailers only after chunks
	}
	x.writeHead(res.StatusCode)
	// An empty response is not flushed: gRPC sends an error as one frame that ends the stream.
	if !bodyArrived && res.ContentLength != 0 && res.Body != http.NoBody {
		x.send(nil, true)
	}
	x.copyBody(res.Body)
	if len(res.Trailer) > 0 {
		x.send(nil, true) // or a short body would get a Content-Length
	}
	for _, name := range announced {
		delete(h, name) // a header of the same name would be sent again
	}
	for name, values := range res.Trailer {
		h[http.TrailerPrefix+name] = values
	}
}

func (x *exchange) copyBody(body io.Reader) {
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	for {
		n, err := body.Read(buf[:])
		if n > 0 {
			x.send(buf[:n], err != io.EOF)
		}
		if err == io.EOF {
			return
		}
		if err != nil {
			if x.r.Context().Err() == nil {
				x.logFailure("upstream_interrupted", err)
			}
			x.abort()
		}
	}
}

// send writes a part of the response. The deadline is lifted afterwards, as
// HTTP/2 would enforce it even while we wait for the backend.
func (x *exchange) send(part []byte, flush bool) {
	x.armWrite()
	var err error
	if len(part) > 0 {
		_, err = x.w.Write(part)
	}
	if err != nil {
		x.abort()
	}
	if flush {
		_ = http.NewResponseController(x.w).Flush() // a failure cancels the request and fails the next write
	}
	x.writeBy(time.Time{})
}

// abort breaks off the response, in a way that the client can tell from its end.
func (x *exchange) abort() {
	x.armWrite()
	panic(http.ErrAbortHandler)
}
