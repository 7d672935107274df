package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/tokengate/issuer/internal/storetest"
)

// rig is one database, opened twice as two processes would.
type rig struct {
	*testing.T
	options Options
	stores  [2]*Store
	millis  atomic.Int64
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t}
	r.millis.Store(1_800_000_000_000)
	r.options = Options{OrgID: "00Dx00000000001EAA", Now: r.now}
	r.options.Dir, r.options.DatabaseURL = storetest.Empty(t)
	// Opening at once races the two migrations.
	var errs [2]error
	var wg sync.WaitGroup
	for i := range r.stores {
		wg.Go(func() { r.stores[i], errs[i] = Open(t.Context(), r.options) })
	}
	wg.Wait()
	r.is(errors.Join(errs[:]...), nil)
	t.Cleanup(func() { r.is(errors.Join(r.stores[0].Close(), r.stores[1].Close()), nil) })
	return r
}

func (r *rig) now() time.Time                  { return time.UnixMilli(r.millis.Load()) }
func (r *rig) advance(d time.Duration)         { r.millis.Add(d.Milliseconds()) }
func (r *rig) inAnHour() time.Time             { return r.now().Add(time.Hour) }
func (r *rig) read() Reader                    { return r.stores[1].Read(r.Context()) }
func (r *rig) update(fn func(*Tx) error) error { return r.stores[0].Update(r.Context(), fn) }

func (r *rig) is(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got error %v, want %v", err, want)
	}
}

func (r *rig) equal(got, want any) {
	r.Helper()
	if !reflect.DeepEqual(got, want) {
		r.Fatalf("got %+v, want %+v", got, want)
	}
}

func (r *rig) count(table string) (n int) {
	r.Helper()
	r.is(r.read().row(`SELECT count(*) FROM `+table, nil, &n), nil)
	return n
}

// race runs fifty updates at once and returns how many committed. The rest must
// fail with lost.
func (r *rig) race(lost error, fn func(i int, tx *Tx) error) int {
	var won atomic.Int64
	var wg sync.WaitGroup
	for i := range 50 {
		wg.Go(func() {
			if err := r.stores[i%2].Update(r.Context(), func(tx *Tx) error { return fn(i, tx) }); err == nil {
				won.Add(1)
			} else if !errors.Is(err, lost) {
				r.Errorf("got error %v, want %v", err, lost)
			}
		})
	}
	wg.Wait()
	return int(won.Load())
}

func (r *rig) token(secret, family string) Token {
	return Token{
		Hash: HashOf(secret), Family: family, Refresh: true, ClientID: "app", UserID: "ada", Scopes: []string{"api", "web"},
		UVID: "visitor", Thumbprint: "key", IssuedAt: r.now(), ExpiresAt: r.inAnHour(),
	}
}

func TestRecords(t *testing.T) {
	r := newRig(t)
	var got string
	add := func(tx *Tx) error { return tx.Add("code", "secret", "first", r.inAnHour()) }
	r.is(r.update(add), nil)
	r.is(r.update(add), ErrExists)
	r.is(r.read().Get("session", "secret", &got), ErrNotFound)
	r.is(r.update(func(tx *Tx) error { return tx.Replace("code", "secret", "second") }), nil)
	r.is(r.update(func(tx *Tx) error { return tx.Spend("code", "secret") }), nil)
	r.is(r.read().Get("code", "secret", &got), ErrSpent)
	r.equal(got, "second")

	r.advance(time.Hour)
	r.is(r.read().Get("code", "secret", &got), ErrNotFound)
	r.is(r.update(func(tx *Tx) error { return tx.Spend("code", "secret") }), ErrNotFound)
	r.is(r.update(func(tx *Tx) error { return tx.Replace("code", "secret", "third") }), ErrNotFound)
	r.is(r.update(add), nil)
	r.is(r.read().Get("code", "secret", &got), nil)
	r.is(r.update(func(tx *Tx) error { return tx.Delete("code", "secret") }), nil)
	r.is(r.read().Get("code", "secret", &got), ErrNotFound)
}

func TestOneWinsEachRace(t *testing.T) {
	r := newRig(t)
	r.is(r.update(func(tx *Tx) error { return tx.AddToken(r.token("refresh", "f")) }), nil)
	r.equal(r.race(ErrExists, func(_ int, tx *Tx) error { return tx.Add("code", "c", nil, r.inAnHour()) }), 1)
	r.equal(r.race(ErrSpent, func(_ int, tx *Tx) error { return tx.Spend("code", "c") }), 1)
	r.equal(r.race(ErrSpent, func(_ int, tx *Tx) error { return tx.SpendToken(HashOf("refresh")) }), 1)
	r.equal(r.race(ErrExists, func(i int, tx *Tx) error { return tx.ClaimDevice("d", fmt.Sprint(i)) }), 1)
	r.equal(r.race(ErrExists, func(i int, tx *Tx) error {
		return tx.AddUser(User{ID: fmt.Sprint(i), Username: "ada", Subject: fmt.Sprint(i)})
	}), 1)
	r.equal(r.race(ErrExists, func(i int, tx *Tx) error {
		return tx.SaveAsset(Asset{ID: fmt.Sprint(i), Fields: map[string]any{"SerialNumber": "s"}})
	}), 1)
}

func TestUpdatesRunOneAtATime(t *testing.T) {
	r := newRig(t)
	r.is(r.update(func(tx *Tx) error { return tx.Add("count", "k", 0, r.inAnHour()) }), nil)
	r.race(nil, func(_ int, tx *Tx) error {
		var n int
		return errors.Join(tx.Get("count", "k", &n), tx.Replace("count", "k", n+1))
	})
	var n int
	r.is(r.read().Get("count", "k", &n), nil)
	r.equal(n, 50)
}

func TestFailedUpdateLeavesNothing(t *testing.T) {
	r := newRig(t)
	failed := errors.New("failed")
	r.is(r.update(func(tx *Tx) error {
		_, err := tx.AddEvent(Event{}, time.Hour)
		r.is(errors.Join(err, tx.SaveAsset(Asset{ID: "a"}), tx.ClaimDevice("d", "ada")), nil)
		r.equal(r.count("assets"), 0) // a reader neither waits nor sees it
		return failed
	}), failed)
	_, last, err := r.read().ReplayRange()
	r.is(err, nil)
	r.equal([]int{int(last), r.count("events"), r.count("assets"), r.count("devices")}, []int{0, 0, 0, 0})
}

func TestTokensAndApprovals(t *testing.T) {
	r := newRig(t)
	scopes := []string{"web", "api"}
	r.is(r.update(func(tx *Tx) error {
		return errors.Join(tx.AddToken(r.token("a", "f")), tx.AddToken(r.token("b", "f")), tx.AddToken(r.token("c", "g")),
			tx.Approve("ada", "app", scopes), tx.Approve("ada", "app", []string{"api", "web"}), tx.Approve("grace", "app", scopes))
	}), nil)
	got, err := r.read().Token(HashOf("a"))
	r.is(err, nil)
	r.equal(got, r.token("a", "f"))

	revoke := func(family string) [][]string {
		r.is(r.update(func(tx *Tx) error {
			return errors.Join(tx.RevokeFamily(family), tx.WithdrawApproval("ada", "app", scopes))
		}), nil)
		approvals, err := r.read().Approvals("ada", "app")
		r.is(err, nil)
		return approvals
	}
	r.equal(revoke("f"), [][]string{{"api", "web"}})
	_, err = r.read().Token(HashOf("b"))
	r.is(err, ErrNotFound)
	r.equal(len(revoke("g")), 0)
	r.equal(r.count("approvals"), 1)
}

func TestAssets(t *testing.T) {
	r := newRig(t)
	want := Asset{ID: "a", CreatedBy: "ada", CreatedAt: r.now(), Fields: map[string]any{
		"SerialNumber": "'; --", "Price": json.Number("12345678901234567.89"), "On__c": true, "Description": "a\x00b",
	}}
	save := func(a Asset) error { return r.update(func(tx *Tx) error { return tx.SaveAsset(a) }) }
	r.is(errors.Join(save(want), save(Asset{ID: "no serial"}), save(Asset{ID: "nor this"})), nil)
	r.advance(time.Minute)
	r.is(save(want), nil)
	want.ModifiedAt = r.now()
	got, err := r.read().AssetBySerial("'; --")
	r.is(err, nil)
	r.equal(got, want)
	r.is(save(Asset{ID: "no serial", Fields: want.Fields}), ErrExists)
	_, err = r.read().Asset("A")
	r.is(err, ErrNotFound)
}

func TestKeepKeyNeverShortens(t *testing.T) {
	r := newRig(t)
	key := Key{ID: "k", PEM: "pem", SignsFrom: r.now(), NeededUntil: r.now()}
	r.is(r.update(func(tx *Tx) error {
		return errors.Join(tx.AddKey(key), tx.KeepKey("k", r.inAnHour()), tx.KeepKey("k", r.now()))
	}), nil)
	r.is(r.update(func(tx *Tx) error { return tx.AddKey(key) }), ErrExists)
	r.is(r.update(func(tx *Tx) error { return tx.KeepKey("gone", r.now()) }), ErrNotFound)
	keys, err := r.read().Keys()
	r.is(err, nil)
	key.NeededUntil = r.inAnHour()
	r.equal(keys, []Key{key})
}

func TestFollowerOfEventsMissesNone(t *testing.T) {
	r := newRig(t)
	var writers sync.WaitGroup
	defer writers.Wait()
	writers.Go(func() {
		r.race(nil, func(i int, tx *Tx) error {
			_, err := tx.AddEvent(Event{DeviceID: fmt.Sprint(i)}, time.Hour)
			return err
		})
	})
	devices := map[string]bool{}
	for last := int64(0); last < 50 && !t.Failed(); time.Sleep(time.Millisecond) {
		events, err := r.read().Events(last, 7)
		r.is(err, nil)
		for _, e := range events {
			last++
			r.equal(e.ReplayID, last)
			devices[e.DeviceID] = true
		}
	}
	r.equal(len(devices), 50)
}

func TestSweep(t *testing.T) {
	r := newRig(t)
	var id int64
	fill := func(name string, records int) {
		r.is(r.update(func(tx *Tx) (err error) {
			id, err = tx.AddEvent(Event{}, time.Hour)
			for i := range records {
				err = errors.Join(err, tx.Add("code", fmt.Sprint(name, i), nil, r.inAnHour()))
			}
			return errors.Join(err, tx.AddToken(r.token(name, "f")))
		}), nil)
	}
	sweep := func() []int {
		r.is(r.stores[0].Sweep(t.Context()), nil)
		return []int{r.count("records"), r.count("tokens"), r.count("events")}
	}
	fill("old", 520)
	r.advance(time.Hour)
	fill("new", 1)
	r.equal(sweep(), []int{1, 1, 1})
	r.advance(time.Hour)
	r.equal(sweep(), []int{0, 0, 0})
	fill("newer", 0)
	r.equal(id, int64(3))
}

func TestMigrations(t *testing.T) {
	r := newRig(t)
	refused := func(o Options, want string) {
		t.Helper()
		if _, err := Open(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	other := r.options
	other.OrgID = "00Dx00000000002EAA"
	refused(other, "belongs to org 00Dx00000000001EAA")

	migrate := func(extra ...string) error {
		return r.update(func(tx *Tx) error { return tx.migrate(slices.Concat(migrations, extra), r.options.OrgID) })
	}
	const next = `ALTER TABLE devices ADD COLUMN note TEXT`
	r.is(r.update(func(tx *Tx) error { return tx.ClaimDevice("d", "ada") }), nil)
	if migrate(next, `NOT SQL`) == nil {
		t.Fatal("a broken migration passed")
	}
	r.is(migrate(next), nil) // would find the column there, had the failure left it
	r.is(migrate(next), nil)
	r.equal(r.count("devices"), 1)
	refused(r.options, "run a newer tokengate")
}

func TestSQLiteFilesAreOwnerOnly(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "odd ?#% name")
	for _, loosened := range []bool{false, true} {
		if loosened {
			if err := os.Chmod(filepath.Join(dir, fileName), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		s, err := Open(t.Context(), Options{Dir: dir, Now: time.Now})
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range []string{".", fileName, fileName + "-wal", fileName + "-shm"} {
			if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s is missing or open to others: %v %v", name, info, err)
			}
		}
		if err := errors.Join(s.Close(), s.Close()); err != nil {
			t.Fatal(err)
		}
	}
}
