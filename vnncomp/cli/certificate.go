package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
)

// certificateFlag is the part of verify that writes a certificate.
type certificateFlag struct {
	Certificate string `placeholder:"FILE" help:"After unsat, write a proof that deepmip check confirms without any search. Where there can be none, say why."`
}

// expectWritable finds a path that cannot take the certificate before the work is done.
func (f certificateFlag) expectWritable() error {
	if f.Certificate == "" {
		return nil
	}
	if info, err := os.Stat(f.Certificate); err == nil && info.IsDir() {
		return fmt.Errorf("--certificate: %s is a folder", f.Certificate)
	}
	if info, err := os.Stat(filepath.Dir(f.Certificate)); err != nil || !info.IsDir() {
		return fmt.Errorf("--certificate: there is no folder %s", filepath.Dir(f.Certificate))
	}
	return nil
}

// certificateJSON is what verify --json says of the certificate.
type certificateJSON struct {
	Certificate string `json:"certificate,omitempty"`
	Uncertified string `json:"uncertified,omitempty"`
}

// writeCertificate writes that of a result, or says on stderr why an unsat has none.
func (f certificateFlag) writeCertificate(r engine.Result) (certificateJSON, error) {
	if r.Uncertified != "" {
		fmt.Fprintln(os.Stderr, "deepmip: no certificate, because", r.Uncertified)
	}
	if r.Certificate == nil {
		return certificateJSON{Uncertified: r.Uncertified}, nil
	}
	if err := outfile.Replace(f.Certificate, r.Certificate); err != nil {
		return certificateJSON{Uncertified: err.Error()}, err
	}
	return certificateJSON{Certificate: f.Certificate}, nil
}

// holdsCertificate reports whether a file begins as a certificate does, as far as it goes.
func holdsCertificate(file *bufio.Reader) bool {
	start, _ := file.Peek(len(engine.CertificatePrefix)) // reading on reports any error
	return len(start) > 0 && string(start) == engine.CertificatePrefix[:len(start)]
}

// checked is what check finds of one certificate.
type checked struct {
	Grade      string            `json:"grade"`
	Arithmetic engine.Arithmetic `json:"arithmetic,omitempty"`
	Reason     string            `json:"reason,omitempty"`
}

// gradeCertificate checks a certificate against the instance that the arguments [MODEL] QUERY name.
func (c *checkCmd) gradeCertificate(ctx context.Context, files []string, certificate io.Reader) (checked, error) {
	proved, err := await(ctx, func() (engine.Arithmetic, error) {
		in, err := c.loadFiles(ctx, files)
		if err != nil {
			return "", err
		}
		return engine.Check(ctx, in.Problem(), certificate)
	})
	if rejection, ok := errors.AsType[*engine.Rejection](err); ok {
		return checked{Grade: "rejected", Reason: rejection.Reason}, nil
	}
	return checked{Grade: "valid", Arithmetic: proved}, err
}

// checkCertificate is the command check for a certificate.
func (c *checkCmd) checkCertificate(ctx context.Context, file *bufio.Reader) error {
	found, err := c.gradeCertificate(ctx, c.Files[:len(c.Files)-1], file)
	if err != nil {
		return err
	}
	if c.JSON {
		err = printJSON(struct {
			checked
			Seconds float64 `json:"seconds"`
		}{found, time.Since(started).Round(time.Microsecond).Seconds()})
	} else {
		_, err = fmt.Printf("%s\n%s\n", found.Grade, cmp.Or(found.Reason, "no input meets the query, "+certifiedScope(found.Arithmetic)))
	}
	if err == nil && found.Reason != "" {
		return errReported
	}
	return err
}

func certifiedScope(proved engine.Arithmetic) string {
	if proved == engine.Machine {
		return "in real or in machine arithmetic"
	}
	return "in real arithmetic\nThis proof does not cover rounding, overflow, or what a runtime rewrites, so the model as it is run may still meet the query."
}
