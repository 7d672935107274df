// Package storetest gives each test an empty database: SQLite, or PostgreSQL
// when TOKENGATE_TEST_POSTGRES holds a server's URL.
package storetest

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Empty returns either a directory or a database URL.
func Empty(t testing.TB) (dir, databaseURL string) {
	t.Helper()
	server := os.Getenv("TOKENGATE_TEST_POSTGRES")
	if server == "" {
		return t.TempDir(), ""
	}
	u, err := url.Parse(server)
	if err != nil {
		t.Fatal(err)
	}
	schema := "test_" + strings.ToLower(rand.Text())
	exec(t, server, "CREATE SCHEMA "+schema)
	t.Cleanup(func() { exec(t, server, "DROP SCHEMA "+schema+" CASCADE") })
	query := u.Query()
	query.Set("search_path", schema)
	u.RawQuery = query.Encode()
	return "", u.String()
}

func exec(t testing.TB, server, statement string) {
	t.Helper()
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, server)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, statement); err != nil {
		t.Fatal(err)
	}
}
