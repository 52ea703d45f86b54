package score

import "deepmip/vnncomp/internal/benchmark/store"

// Certifies reports whether some tool's batch has checked certificates.
func (b *Board) Certifies() bool {
	for in := range b.Instances {
		for _, a := range in.Answers {
			if a != nil && a.claim.checked.Grade != "" {
				return true
			}
		}
	}
	return false
}

// noteCertificates names each unsat of a certifying batch that has no valid certificate.
func (b *Board) noteCertificates() {
	for in := range b.Instances {
		for tool, a := range in.Answers {
			if a == nil {
				continue
			}
			if c := a.claim.checked; c.Grade != "" && c.Grade != store.Valid {
				b.notef("%s: the certificate for %v is %s: %s.", b.Tools[tool], in.Key, c.Grade, c.Reason)
			}
		}
	}
}
