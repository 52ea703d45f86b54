package store

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
)

// CertificateDir holds the certificates of a batch with --certify, and what became of checking each.
const CertificateDir = "certificates"

// The grades of an unsat in a batch with --certify.
const (
	Valid     = "valid"
	Rejected  = "rejected"
	Unchecked = "unchecked" // the check did not end
	Absent    = "absent"    // there is no certificate
)

// Checked is what became of the certificate of an unsat. It reads the output of check --json.
type Checked struct {
	Grade      string  `json:"grade"`
	Arithmetic string  `json:"arithmetic,omitempty"`
	Reason     string  `json:"reason,omitempty"`
	Seconds    float64 `json:"seconds"`
	Bytes      int     `json:"bytes"`
}

// Certificate is where the certificate of an entry is kept.
func (c *Contents) Certificate(e *Entry) string {
	return filepath.Join(c.Dir, CertificateDir, e.Category, e.Stem+".cert")
}

func (c *Contents) checkedFile(e *Entry) string {
	return filepath.Join(c.Dir, CertificateDir, e.Category, e.Stem+".json")
}

// Checked returns what became of an entry's certificate. Its Grade is empty if there is no readable record.
func (c *Contents) Checked(e *Entry) (checked Checked) {
	if !c.Settings.Certify {
		return Checked{}
	}
	data, err := os.ReadFile(c.checkedFile(e))
	if err != nil || json.Unmarshal(data, &checked) != nil {
		return Checked{}
	}
	return checked
}

// AttachCertificate keeps the certificate of an entry and the outcome of its check, or else removes
// what an interrupted run has left of them.
func (s *Store) AttachCertificate(e *Entry, certificate []byte, checked Checked) error {
	if !s.Settings.Certify {
		return nil
	}
	var record []byte
	if checked.Grade != "" {
		record, _ = json.Marshal(checked) // it holds only strings and finite numbers
	}
	return errors.Join(keep(s.Certificate(e), certificate), keep(s.checkedFile(e), record))
}

// keep writes a file, or removes it if there is nothing to write.
func keep(file string, data []byte) error {
	if len(data) > 0 {
		return replace(file, data)
	}
	if err := os.Remove(file); !os.IsNotExist(err) {
		return err
	}
	return nil
}
