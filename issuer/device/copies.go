package device

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
)

const (
	maxBuffered = 1 << 20
	maxDrained  = 16 << 10
)

// copies hands out a request once for each attempt, each with a body of its
// own: the base transport may still be reading the last one.
type copies struct {
	req     *http.Request
	unsent  io.ReadCloser // the caller's body, until an attempt takes it
	getBody func() (io.ReadCloser, error)
}

func newCopies(req *http.Request) (*copies, error) {
	c := &copies{req: req, unsent: req.Body, getBody: req.GetBody}
	// A body of unknown length may be a stream that waits for the answer.
	if !c.more() && 0 < req.ContentLength && req.ContentLength <= maxBuffered {
		defer c.close()
		body, err := io.ReadAll(io.LimitReader(req.Body, req.ContentLength+1))
		if err != nil {
			return nil, fmt.Errorf("reading the request's body: %w", err)
		}
		if int64(len(body)) != req.ContentLength {
			return nil, errors.New("the request's body is not as long as its ContentLength")
		}
		c.getBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	}
	return c, nil
}

// more reports whether next may be called again.
func (c *copies) more() bool {
	return c.req.Body == nil || c.req.Body == http.NoBody || c.getBody != nil
}

func (c *copies) next() (out *http.Request, err error) {
	out = c.req.Clone(c.req.Context())
	if out.Header == nil {
		out.Header = http.Header{}
	}
	out.GetBody = c.getBody
	if c.unsent != nil {
		c.unsent = nil
	} else if c.getBody != nil {
		out.Body, err = c.getBody()
	}
	return out, err
}

// abandon takes back a copy that will not be sent, for close to close.
func (c *copies) abandon(out *http.Request) { c.unsent = out.Body }

// close keeps RoundTripper's promise to close the body, sent or not.
func (c *copies) close() {
	if c.unsent != nil {
		c.unsent.Close()
		c.unsent = nil
	}
}

// discard reads a short answer to its end, so that its connection can be used again.
func discard(resp *http.Response) {
	if 0 < resp.ContentLength && resp.ContentLength <= maxDrained {
		_, _ = io.Copy(io.Discard, resp.Body) // at worst, the connection is lost
	}
	resp.Body.Close()
}
