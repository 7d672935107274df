// Command bench measures Tokengate beside its peers, and rewrites the tables
// and the chart of docs/performance.md. Run it in this directory, on Linux.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

var (
	groups    = []string{"library", "proxy", "extauthz", "openssl", "issuer"}
	workloads = []string{"hot", "skewed", "new", "forged", "rs256", "es256", "routes", "revocations", "cores"}
	subjects  = []string{
		ours, golangJWT, "jwx", "go-oidc", "haproxy", envoyCached, "envoy", "oauth2-proxy", floor,
		signature, "crypto/rsa", session, baseline, withPGO,
	}
)

// The subjects that targets name.
const (
	ours        = "tokengate"
	golangJWT   = "golang-jwt"
	envoyCached = "envoy-cache"
	floor       = "no-checks"
	signature   = "signature"
	session     = "session"
	// baseline is Tokengate without what the workload adds: routes, revocations or a second core.
	baseline = "baseline"
	withPGO  = "tokengate-pgo"
)

// selection is a comma-separated flag. Left empty, it selects everything.
type selection []string

func (s selection) has(name string) bool { return len(s) == 0 || slices.Contains(s, name) }

func selectionFlag(s *selection, name string, known []string) {
	flag.Func(name, "only these, of "+strings.Join(known, ","), func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			if *s = append(*s, item); !slices.Contains(known, item) {
				return fmt.Errorf("%q is not one of %s", item, strings.Join(known, ","))
			}
		}
		return nil
	})
}

type bench struct {
	groups, subjects, workloads, bits selection
	rounds                            int
	duration                          time.Duration
	profiles, writePGO, comparePGO    string
	render, docs, binary              string

	// root is the checkout, cache is kept between runs, and scratch is not.
	root, cache, scratch string
	results
}

func main() {
	log.SetFlags(log.Ltime)
	var b bench
	selectionFlag(&b.groups, "groups", groups)
	selectionFlag(&b.subjects, "subjects", subjects)
	selectionFlag(&b.workloads, "workloads", workloads)
	selectionFlag(&b.bits, "bits", []string{"2048", "4096"})
	flag.IntVar(&b.rounds, "rounds", 3, "rounds for each comparison")
	flag.DurationVar(&b.duration, "duration", 750*time.Millisecond, "each server's time in a round; a library gets a third")
	flag.StringVar(&b.profiles, "cpuprofile", "", "write a CPU profile of each library workload to this `directory`")
	flag.StringVar(&b.writePGO, "write-pgo", "", "only write a profile of mixed traffic to this `file`, for go build -pgo")
	flag.StringVar(&b.comparePGO, "compare-pgo", "", "build tokengate without PGO, and tokengate-pgo with this `profile`")
	flag.StringVar(&b.docs, "docs", "", "rewrite performance.md and its chart in this `directory` (default: docs, after a run with no flags)")
	flag.StringVar(&b.render, "render", "", "measure nothing, and report the results in this `file`")
	flag.StringVar(&b.binary, "binary", "", "measure this tokengate `file`, and build none")
	serve := flag.String("serve", "", "run one of the harness's own servers, from this `file`")
	flag.Parse()
	if flag.NArg() > 0 || b.rounds < 1 || b.duration < 10*time.Millisecond || b.duration > 5*time.Second {
		log.Fatal("bench takes only flags, with -rounds of 1 or more and -duration from 10ms to 5s")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if *serve != "" {
		err = serveChild(ctx, *serve)
	} else {
		err = b.run(ctx)
	}
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func (b *bench) run(ctx context.Context) (err error) {
	if b.root, err = filepath.Abs("../.."); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(b.root, "internal/bench/go.mod")); err != nil {
		return errors.New("run this in internal/bench, or as make bench")
	}
	if flag.NFlag() == 0 {
		b.docs = filepath.Join(b.root, "docs")
	}
	if b.render != "" {
		data, err := os.ReadFile(b.render)
		if err != nil {
			return err
		}
		if err := json.Unmarshal(data, &b.results); err != nil {
			return err
		}
		return b.report()
	}
	b.cache = filepath.Join(b.root, ".tools/bench")
	if err := os.MkdirAll(b.cache, 0o755); err != nil {
		return err
	}
	if b.scratch, err = os.MkdirTemp("", "tokengate-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.scratch)
	if b.writePGO != "" {
		return b.profileMix(ctx)
	}
	if err := b.measure(ctx); err != nil {
		b.docs = "" // show what there is, but publish none of it
		return errors.Join(err, b.report())
	}
	if len(b.Cells) == 0 && b.Registration == "" {
		return errors.New("the flags select nothing")
	}
	data, err := json.Marshal(b.results)
	if err != nil {
		return err
	}
	name := "last.json"
	if flag.NFlag() == 0 {
		name = "full.json"
	}
	return errors.Join(os.WriteFile(filepath.Join(b.cache, name), data, 0o644), b.report())
}

func (b *bench) measure(ctx context.Context) error {
	if err := b.install(ctx); err != nil {
		return err
	}
	b.describeMachine(ctx)
	for _, bits := range []int{2048, 4096} {
		if !b.bits.has(strconv.Itoa(bits)) {
			continue
		}
		c, err := openCorpus(ctx, b.cache, bits, corpusSize)
		if err != nil {
			return err
		}
		for _, part := range []func(context.Context, *corpus) error{b.measureLibraries, b.measureOpenSSL, b.measureServers} {
			if err := part(ctx, c); err != nil {
				return err
			}
		}
	}
	return b.measureIssuer(ctx)
}
