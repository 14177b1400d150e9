package users

import (
	"context"
	crand "crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/argon2"
)

// MaxPassword is the longest password, in bytes.
const MaxPassword = 1024

// Bounds on what a password file can make the controller spend, all chosen.
const (
	maxMemory = 256 << 10 // KiB
	maxPasses = 10
	maxLanes  = 16
)

const costFormat = "m=%d,t=%d,p=%d"

// hashing holds a token for each hash being computed, across reloads.
var hashing = make(chan struct{}, 2)

type hash struct {
	memory, passes uint32
	lanes          uint8
	salt, key      []byte
}

// Hash gives a password's argon2id hash in PHC form, at a cost of 19 MiB and two passes.
func Hash(password string) (string, error) {
	if password == "" || len(password) > MaxPassword {
		return "", fmt.Errorf("a password has from 1 to %d bytes", MaxPassword)
	}
	h := hash{memory: 19 << 10, passes: 2, lanes: 1, salt: make([]byte, 16), key: make([]byte, 32)}
	_, _ = crand.Read(h.salt) // never fails
	text := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=19$"+costFormat+"$%s$%s", h.memory, h.passes, h.lanes, text(h.salt), text(h.derive(password))), nil
}

func parseHash(text string) (h hash, err error) {
	rest, ok := strings.CutPrefix(text, "$argon2id$v=19$")
	parts := strings.Split(rest, "$")
	if !ok || len(parts) != 3 {
		return h, errors.New("is not an argon2id hash of version 19")
	}
	_, err = fmt.Sscanf(parts[0], costFormat, &h.memory, &h.passes, &h.lanes)
	if err != nil || h.lanes < 1 || h.lanes > maxLanes || h.passes < 1 || h.passes > maxPasses || h.memory < 8*uint32(h.lanes) || h.memory > maxMemory {
		return h, fmt.Errorf("has a cost that is unreadable or beyond "+costFormat, maxMemory, maxPasses, maxLanes)
	}
	var keyErr error
	h.salt, err = base64.RawStdEncoding.DecodeString(parts[1])
	h.key, keyErr = base64.RawStdEncoding.DecodeString(parts[2])
	if err != nil || keyErr != nil || len(h.salt) < 8 || len(h.salt) > 64 || len(h.key) < 16 || len(h.key) > 64 {
		return h, errors.New("has a damaged salt or key")
	}
	return h, nil
}

func (h hash) derive(password string) []byte {
	return argon2.IDKey([]byte(password), h.salt, h.passes, h.memory, h.lanes, uint32(len(h.key)))
}

func (h hash) matches(ctx context.Context, password string) (bool, error) {
	select {
	case hashing <- struct{}{}:
		defer func() { <-hashing }()
		return subtle.ConstantTimeCompare(h.derive(password), h.key) == 1, nil
	case <-ctx.Done():
		return false, fmt.Errorf("waiting for other logins: %w", ctx.Err())
	}
}
