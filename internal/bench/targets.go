package main

import (
	"fmt"
	"math"
)

// goal is a figure and the bound that it should keep.
type goal struct {
	what     string
	measured float64
	relation string
	bound    float64
	unit     string
}

func (g goal) met() bool {
	switch g.relation {
	case "≥":
		return g.measured >= g.bound
	case "≤":
		return g.measured <= g.bound
	}
	return g.measured < g.bound
}

func (r *results) goals(bits int) []goal {
	library := func(workload string) key { return key{"library", workload, bits, ours} }
	proxy, authz := key{"proxy", "hot", bits, ours}, key{"extauthz", "hot", bits, ours}
	seen, unseen := r.ratio(library("hot"), golangJWT, ours), r.ratio(library("new"), golangJWT, ours)
	haproxy := goal{"Sidecar CPU, hot token, against HAProxy", r.ratio(proxy, ours, "haproxy"), "<", 1, "×"}
	least, aim := 1.8, 2.3
	if bits == 4096 {
		least, aim, haproxy.relation, haproxy.bound = 2.7, 4.5, "≤", 0.5
	}
	goals := []goal{
		{"Token seen before, faster than golang-jwt: minimum", seen, "≥", 100, "×"},
		{"Token seen before, faster than golang-jwt: aim", seen, "≥", 200, "×"},
		{"Token seen before, allocations", r.find(library("hot")).allocs(), "≤", 0, ""},
		{"One hot token, two cores against one", r.ratio(library("cores"), baseline, ours), "≥", 1.7, "×"},
		{"Token never seen, faster than golang-jwt: minimum", unseen, "≥", least, "×"},
		{"Token never seen, faster than golang-jwt: aim", unseen, "≥", aim, "×"},
		{"Fresh RS256 proof, against its signature check", r.ratio(library("rs256"), ours, signature), "≤", 1.25, "×"},
		{"Fresh ES256 proof, against its signature check", r.ratio(library("es256"), ours, signature), "≤", 1.25, "×"},
		{"Session request, cheaper than an RS256 proof", r.ratio(library("rs256"), ours, session), "≥", 20, "×"},
		{"Session request, cheaper than an ES256 proof", r.ratio(library("es256"), ours, session), "≥", 20, "×"},
		{"200 routes, added to one", r.compare(library("routes"), ours, baseline, func(a, b float64) float64 { return a - b }), "≤", 1, " µs"},
		{"100,000 revocations, against none", r.ratio(library("revocations"), ours, baseline), "≤", 1.1, "×"},
		{"ext_authz CPU, hot token, against grpc-go with no checks", r.ratio(authz, ours, floor), "≤", 1.1, "×"},
		haproxy,
		{"Sidecar CPU, hot token, against Envoy with its cache", r.ratio(proxy, ours, envoyCached), "≤", 1, "×"},
	}
	for _, form := range [][2]string{{"proxy", "Sidecar"}, {"extauthz", "ext_authz"}} {
		full := r.find(key{form[0], "skewed", bits, ours})
		goals = append(goals,
			goal{form[1] + " memory, idle", r.find(key{form[0], "hot", bits, ours}).IdleMiB, "<", 40, " MiB"},
			goal{form[1] + " peak memory, 100,000 tokens", full.PeakMiB, "<", 256, " MiB"},
			goal{form[1] + " tokens cached in that memory", full.Cached, "≥", population, ""})
	}
	return goals
}

func (r *results) targetTable() string {
	small, large := r.goals(2048), r.goals(4096)
	var rows [][]string
	for i := range small {
		row := []string{small[i].what}
		for _, g := range []goal{small[i], large[i]} {
			verdict := map[bool]string{true: "met", false: "**missed**"}[g.met()]
			measured := fmt.Sprintf("%s%s, %s", number(g.measured), g.unit, verdict)
			if math.IsNaN(g.measured) {
				measured = absent
			}
			row = append(row, fmt.Sprintf("%s %g%s", g.relation, g.bound, g.unit), measured)
		}
		if row[2] != absent || row[4] != absent {
			rows = append(rows, row)
		}
	}
	return table([]string{"Path", "RSA-2048 target", "Measured", "RSA-4096 target", "Measured"}, rows)
}

// sizingTable is for a million devices that each call once a minute, and cores that are half busy.
func (r *results) sizingTable() string {
	const perSecond, busy, callsPerSession = 1e6 / 60, 0.5, 5
	cases := [][]string{
		{"Bearer token, cached"}, {"Bearer token, not cached"},
		{"ES256 proof, token cached"}, {"ES256 proof, token not cached"},
		{"RS256 proof, token cached"}, {"RS256 proof, token not cached"},
		{"Five-minute sessions, cached; each bought with an ES256 proof and an uncached token"},
	}
	for _, group := range []string{"proxy", "extauthz"} {
		cost := func(workload string) float64 { return r.find(key{group, workload, 4096, ours}).micros() }
		hit, es, rs := cost("skewed"), cost("es256"), cost("rs256")
		miss := cost("new") - cost("hot")
		for i, micros := range []float64{hit, cost("new"), es, es + miss, rs, rs + miss, hit + (es+miss)/callsPerSession} {
			cases[i] = append(cases[i], number(micros), number(math.Ceil(micros*perSecond/1e6/busy)))
		}
	}
	full := r.find(key{"proxy", "skewed", 4096, ours})
	if math.IsNaN(full.Cached) {
		return ""
	}
	perToken := (full.PeakMiB - full.IdleMiB) / full.Cached
	return table([]string{"Each request has", "Sidecar µs", "Sidecar cores", "ext_authz µs", "ext_authz cores"}, cases) + fmt.Sprintf(
		"\nA cached token took %s KiB of peak memory, so a replica that caches all million needs about %s GiB.\n",
		number(perToken*1024), number((full.IdleMiB+perToken*1e6)/1024))
}
