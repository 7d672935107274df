package store

// User is a user whom a token exchange created. Configured users are not stored.
type User struct {
	ID, Username, Email, Name string
	// Handler and Subject say who vouched for the user, and under which ID.
	Handler, Subject string
}

// AddUser stores a user, or returns ErrExists if the username or subject is taken.
func (tx *Tx) AddUser(u User) error {
	return tx.change(ErrExists, `INSERT INTO users VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING`,
		u.ID, u.Username, u.Email, u.Name, u.Handler, u.Subject)
}

// UserByID returns a stored user.
func (r Reader) UserByID(id string) (User, error) { return r.user(`id = $1`, id) }

// UserByUsername returns a stored user. The comparison is exact.
func (r Reader) UserByUsername(username string) (User, error) {
	return r.user(`username = $1`, username)
}

// UserBySubject returns the user that a handler created for a subject.
func (r Reader) UserBySubject(handler, subject string) (User, error) {
	return r.user(`handler = $1 AND subject = $2`, handler, subject)
}

func (r Reader) user(where string, args ...any) (User, error) {
	var u User
	err := r.row(`SELECT id, username, email, name, handler, subject FROM users WHERE `+where, args,
		&u.ID, &u.Username, &u.Email, &u.Name, &u.Handler, &u.Subject)
	return u, err
}
