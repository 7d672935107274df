package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const absent = "–"

var workloadTitles = map[string]string{
	"hot": "One hot token", "skewed": "100,000 tokens", "new": "Every token new", "forged": "Forged tokens",
	"rs256": "RS256 proof", "es256": "ES256 proof", "routes": "200 routes", "revocations": "100,000 revocations", "cores": "Two cores",
}

func (k key) title() string {
	switch k.Subject {
	case baseline:
		return "Tokengate, " + map[string]string{"routes": "one route", "revocations": "none", "cores": "one core"}[k.Workload]
	case floor:
		return map[string]string{"proxy": "ReverseProxy", "extauthz": "grpc-go"}[k.Group] + ", no checks"
	}
	return cmp.Or(map[string]string{
		ours: "Tokengate", withPGO: "Tokengate with PGO", golangJWT: "golang-jwt + keyfunc", "haproxy": "HAProxy",
		envoyCached: "Envoy, cache on", "envoy": "Envoy, cache off", session: "Tokengate, with a session",
		signature: "signature only", "crypto/rsa": "signature only, crypto/rsa", "openssl": "signature only, OpenSSL",
	}[k.Subject], k.Subject)
}

// number gives three significant digits, or the whole number.
func number(x float64) string {
	if math.IsNaN(x) {
		return absent
	}
	decimals := 0
	if x != math.Trunc(x) {
		decimals = min(3, max(0, 2-int(math.Floor(math.Log10(math.Abs(x))))))
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}

// table is Markdown, padded so that it also reads in a terminal.
func table(head []string, rows [][]string) string {
	if len(rows) == 0 {
		return ""
	}
	rows = append([][]string{head, make([]string, len(head))}, rows...)
	widths := make([]int, len(head))
	for _, row := range rows {
		for i, text := range row {
			widths[i] = max(widths[i], 3, utf8.RuneCountInString(text))
		}
	}
	for i, width := range widths {
		rows[1][i] = strings.Repeat("-", width)
	}
	var out strings.Builder
	for _, row := range rows {
		for i, text := range row {
			fmt.Fprintf(&out, "| %-*s ", widths[i], text)
		}
		out.WriteString("|\n")
	}
	return out.String()
}

// groupTable has a row for each workload and subject, and in each column both key sizes.
func (r *results) groupTable(group string) string {
	type column struct {
		name   string
		figure func(*cell) float64
	}
	columns := []column{{"CPU µs", (*cell).micros}, {"Against Tokengate", func(c *cell) float64 { return r.ratio(c.key, c.Subject, ours) }}}
	if group == "library" {
		columns = append(columns, column{"Allocations", (*cell).allocs})
	} else {
		columns = append(columns,
			column{"Requests/s", func(c *cell) float64 { return c.median(func(s sample) float64 { return s.PerSecond }) }},
			column{"p99 ms", func(c *cell) float64 { return c.median(func(s sample) float64 { return s.P99 }) }},
			column{"Peak MiB", func(c *cell) float64 { return c.PeakMiB }})
	}
	head := []string{"Workload", "Subject"}
	for _, c := range columns {
		head = append(head, c.name)
	}
	var rows [][]string
	for _, workload := range workloads {
		title := workloadTitles[workload]
		for _, subject := range subjects {
			small, large := r.find(key{group, workload, 2048, subject}), r.find(key{group, workload, 4096, subject})
			if len(small.Rounds)+len(large.Rounds) == 0 {
				continue
			}
			row := []string{title, key{group, workload, 0, subject}.title()}
			for _, c := range columns {
				row = append(row, number(c.figure(small))+" / "+number(c.figure(large)))
			}
			rows, title = append(rows, row), ""
		}
	}
	return table(head, rows)
}

func (r *results) openSSLTable() string {
	var rows [][]string
	for _, c := range r.Cells {
		if c.Group == "openssl" {
			rows = append(rows, []string{fmt.Sprint("RSA-", c.Bits), number(c.micros())})
		}
	}
	return table([]string{"Key", "OpenSSL µs"}, rows)
}

// sections are the generated parts of the page, by the name in their markers.
func (r *results) sections() [][2]string {
	var machine [][]string
	for _, row := range r.Machine {
		machine = append(machine, slices.Clone(row[:]))
	}
	return [][2]string{
		{"machine", table([]string{"Part", "This run"}, machine)},
		{"library", r.groupTable("library")}, {"openssl", r.openSSLTable()},
		{"proxy", r.groupTable("proxy")}, {"extauthz", r.groupTable("extauthz")},
		{"issuer", r.Registration}, {"sizing", r.sizingTable()}, {"targets", r.targetTable()},
	}
}

func rewrite(page string, sections [][2]string) (string, error) {
	for _, s := range sections {
		begin, end := "<!-- begin "+s[0]+" -->\n", "<!-- end "+s[0]+" -->"
		before, rest, _ := strings.Cut(page, begin)
		_, after, found := strings.Cut(rest, end)
		if !found {
			return "", fmt.Errorf("the page has no markers for %s", s[0])
		}
		page = before + begin + "\n" + cmp.Or(s[1], "Not measured in this run.\n") + "\n" + end + after
	}
	return page, nil
}

func (b *bench) report() error {
	sections := b.sections()
	fmt.Println("\nA pair of figures is RSA-2048 / RSA-4096.")
	for _, s := range sections[1:] {
		if s[1] != "" {
			fmt.Printf("\n%s\n%s", s[0], s[1])
		}
	}
	if b.docs == "" {
		return nil
	}
	path := filepath.Join(b.docs, "performance.md")
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page, err := rewrite(string(old), sections)
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(path, []byte(page), 0o644), os.WriteFile(filepath.Join(b.docs, "performance.svg"), []byte(b.chart()), 0o644))
}
