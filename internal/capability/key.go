package capability

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	crand "crypto/rand"
	"crypto/sha256"
	"fmt"
)

// Secret is what a replica and one switch share for one epoch. It must live in
// memory only, so that no key outlasts the Issuer that counted its nonces.
type Secret [32]byte

// NewSecret draws a secret.
func NewSecret() (s Secret) {
	crand.Read(s[:])
	return s
}

// Key seals and opens the layers of one switch. It is safe for concurrent use.
type Key struct {
	replica int
	epoch   uint8
	layers  cipher.AEAD
	tags    [16]byte
}

// NewKey derives a key. The epoch tells it from the one before and may wrap.
func NewKey(replica int, epoch uint8, secret Secret) (*Key, error) {
	if replica < 0 || replica >= Replicas {
		return nil, fmt.Errorf("a key for replica %d: replicas are numbered 0 to %d", replica, Replicas-1)
	}
	material, err := hkdf.Key(sha256.New, secret[:], []byte{byte(replica), epoch}, "weir capability 1", 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(material[:16])
	if err != nil {
		return nil, err
	}
	layers, err := cipher.NewGCMWithTagSize(block, sealLen)
	if err != nil {
		return nil, err
	}
	return &Key{replica, epoch, layers, [16]byte(material[16:])}, nil
}

// Epoch is the one that the key was made with.
func (k *Key) Epoch() uint8 { return k.epoch }

// Ring holds a switch's keys: for each replica the newest and the one before.
// It is a value, and the zero one is empty. Share it through an atomic pointer.
type Ring struct{ keys [Replicas][2]*Key }

// With adds a key. It replaces one of the same epoch, or else the older one.
func (r Ring) With(k *Key) *Ring {
	pair := &r.keys[k.replica]
	switch {
	case pair[0] != nil && pair[0].epoch == k.epoch:
		pair[0] = k
	case pair[1] != nil && pair[1].epoch == k.epoch:
		pair[1] = k
	default:
		pair[0], pair[1] = k, pair[0]
	}
	return &r
}

func (r *Ring) find(replica, epoch uint8) *Key {
	if replica < Replicas {
		for _, k := range &r.keys[replica] {
			if k != nil && k.epoch == epoch {
				return k
			}
		}
	}
	return nil
}

// tagKey lets the edge prove payloads to one switch under one capability.
type tagKey [16]byte

// Both hashes below take inputs of one fixed length, so neither can be
// extended, and unlike HMAC they need no state on the heap.

func (k *Key) tagKey(nonce []byte) tagKey {
	var in [len(k.tags) + headerLen - atNonce]byte
	copy(in[copy(in[:], k.tags[:]):], nonce)
	sum := sha256.Sum256(in[:])
	return tagKey(sum[:])
}

func (k tagKey) tag(payload *[sha256.Size]byte) [tagLen]byte {
	var in [len(k) + len(payload)]byte
	copy(in[copy(in[:], k[:]):], payload[:])
	sum := sha256.Sum256(in[:])
	return [tagLen]byte(sum[:])
}
