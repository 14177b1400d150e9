package capability

import "crypto/ed25519"

// Revocation is a controller's signed word that a capability is void: a
// version, the ID, the expiry and an Ed25519 signature.
//
// It proves itself, so any switch may pass it on. One that holds it, and peels
// a frame with its ID, drops the frame and sends the revocation out of Step.In.
// So it climbs the route to the sender, and no switch needs to know the route.
type Revocation [signedLen + ed25519.SignatureSize]byte

const (
	revocationVersion = 1
	signedLen         = 1 + 8 + 4
)

// Revoke signs a revocation with the key of the replica that issued the ID.
func Revoke(key ed25519.PrivateKey, id ID, expiry Time) (r Revocation) {
	r[0] = revocationVersion
	be.PutUint64(r[1:], uint64(id))
	be.PutUint32(r[9:], uint32(expiry))
	copy(r[signedLen:], ed25519.Sign(key, r.signed()))
	return r
}

// ReadRevocation checks a revocation against the public key of the replica that
// it names. Keys that are not known are nil.
func ReadRevocation(b []byte, keys *[Replicas]ed25519.PublicKey, now Time) (Revocation, Reason) {
	if len(b) != len(Revocation{}) || b[0] != revocationVersion {
		return Revocation{}, Malformed
	}
	r := Revocation(b)
	switch replica := r.ID().Replica(); {
	case replica >= Replicas || len(keys[replica]) != ed25519.PublicKeySize:
		return Revocation{}, UnknownKey
	case !ed25519.Verify(keys[replica], r.signed(), r[signedLen:]):
		return Revocation{}, Forged
	case now >= r.Expiry():
		return Revocation{}, Expired
	}
	return r, OK
}

// ID is the capability that is void.
func (r *Revocation) ID() ID { return ID(be.Uint64(r[1:])) }

// Expiry is that of the capability. From then on a switch may forget both.
func (r *Revocation) Expiry() Time { return Time(be.Uint32(r[9:])) }

func (r *Revocation) signed() []byte {
	return append([]byte("weir revocation\x00"), r[:signedLen]...)
}
