package sidecar

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
)

// tunnelBuffer is small because a fleet holds many WebSockets, most of them idle.
const tunnelBuffer = 8 << 10

// wantsWebSocket reports whether r opens a WebSocket. No other upgrade is
// passed on: after h2c or TLS, further requests would reach the backend unchecked.
func wantsWebSocket(r *http.Request) bool {
	return r.Method == http.MethodGet && r.ProtoMajor == 1 && r.ProtoMinor > 0 && r.ContentLength == 0 && isWebSocket(r.Header)
}

func isWebSocket(h http.Header) bool {
	upgrade := h["Upgrade"]
	return len(upgrade) == 1 && strings.EqualFold(upgrade[0], "websocket") && httpguts.HeaderValuesContainsToken(h["Connection"], "upgrade")
}

// tunnels counts the upgraded connections, which http.Server forgets.
type tunnels struct {
	// cut ends when they have to close.
	cut    context.Context
	cutAll context.CancelFunc

	mu       sync.Mutex
	open     int
	draining bool
	drained  chan struct{}
}

func (t *tunnels) init() {
	t.cut, t.cutAll = context.WithCancel(context.Background())
	t.drained = make(chan struct{})
}

func (t *tunnels) enter() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.draining {
		t.open++
	}
	return !t.draining
}

func (t *tunnels) leave() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open--; t.open == 0 && t.draining {
		close(t.drained)
	}
}

func (t *tunnels) drain(ctx context.Context) error {
	t.mu.Lock()
	none := t.open == 0
	if none && !t.draining {
		close(t.drained)
	}
	t.draining = true
	t.mu.Unlock()
	if none {
		return nil
	}
	select {
	case <-t.drained:
		return nil
	case <-ctx.Done():
		t.cutAll()
		<-t.drained
		return ctx.Err()
	}
}

// tunnel relays the backend's 101, and then bytes both ways until either side ends.
func (x *exchange) tunnel(res *http.Response) {
	backend, ok := res.Body.(io.ReadWriteCloser)
	if !ok || !isWebSocket(res.Header) {
		x.failUpstream(errors.New("the backend switched to a protocol other than WebSocket"))
		return
	}
	if !x.tunnels.enter() {
		x.fail(shuttingDown, nil)
		return
	}
	defer x.tunnels.leave()
	client, buffered, err := http.NewResponseController(x.w).Hijack()
	if err != nil {
		x.fail(noTunnel, err)
		return
	}
	x.lastArmed = true // the connection is no longer the ResponseWriter's
	closeBoth := func() {
		_ = backend.Close()
		_ = client.Close()
	}
	defer closeBoth()
	defer context.AfterFunc(x.tunnels.cut, closeBoth)()

	dropHopByHop(res.Header)
	x.addDecision(res.Header)
	send, accept := x.timeouts.Send, x.timeouts.Response // x itself must stay on the stack
	_ = client.SetWriteDeadline(time.Now().Add(send))
	// A bufio.Writer keeps its first error for Flush.
	_, _ = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n")
	_ = res.Header.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	if buffered.Flush() != nil {
		return
	}

	finished := make(chan struct{})
	var upward sync.WaitGroup
	upward.Go(func() {
		defer closeBoth()
		stalled := time.AfterFunc(accept, closeBoth)
		stalled.Stop()
		_, err := io.CopyBuffer(watchedWriter{backend, stalled, accept}, struct{ io.Reader }{buffered}, make([]byte, tunnelBuffer)) // the struct hides WriteTo
		if half, ok := backend.(interface{ CloseWrite() error }); err == nil && ok && half.CloseWrite() == nil {
			// The backend may still answer a client that has finished, but not for ever.
			select {
			case <-finished:
			case <-time.After(send):
			}
		}
	})
	_, _ = io.CopyBuffer(timedWriter{client, send}, backend, make([]byte, tunnelBuffer)) // however it ends, both sides close
	close(finished)
	closeBoth()
	upward.Wait()
}

// watchedWriter runs a timer during each write, for a writer without deadlines.
// While a write is stuck, nothing would notice that the client has left.
type watchedWriter struct {
	to      io.Writer
	stalled *time.Timer
	limit   time.Duration
}

func (w watchedWriter) Write(p []byte) (int, error) {
	w.stalled.Reset(w.limit)
	defer w.stalled.Stop()
	return w.to.Write(p)
}

// timedWriter gives each write its own deadline.
type timedWriter struct {
	conn  net.Conn
	limit time.Duration
}

func (w timedWriter) Write(p []byte) (int, error) {
	_ = w.conn.SetWriteDeadline(time.Now().Add(w.limit))
	return w.conn.Write(p)
}
