package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"

	"deepmip/vnncomp/internal/verify/instance"
)

type checkCmd struct {
	Files []string `arg:"" name:"file" help:"MODEL QUERY FILE, or QUERY FILE with --network. The file is a certificate or a witness. A witness may be a whole result file, and may be gzipped."`
	networkFlags
	memoryFlag
	JSON bool `help:"Print one JSON object."`
}

func (*checkCmd) Help() string {
	return `For a certificate, the first line printed is "valid" or "rejected", which exits with 1. The next says whether the proof is for real or for machine arithmetic, or which step fails first.

For a witness, the first line is the grade by the rules of VNN-COMP 2026: "strict", "tolerated" (a constraint on inputs is missed by up to 0.0001) or "rejected", which exits with 1. The next says which assertion fails, and by how much.

Where rounding could change the grade, or the model has more than plain layers, onnxruntime computes the outputs. Without that library, a witness whose grade is in doubt is "too close to call".

Examples:

	deepmip check model.onnx property.vnnlib proof.cert
	deepmip check model.onnx property.vnnlib result.txt`
}

// Validate is called by kong.
func (c *checkCmd) Validate() error { return c.expectFiles(c.Files, "QUERY CERTIFICATE|WITNESS") }

func (c *checkCmd) Run(ctx context.Context) error {
	c.limitMemory()
	opened, err := await(ctx, func() (*os.File, error) { return os.Open(c.Files[len(c.Files)-1]) })
	if err != nil {
		return err
	}
	defer opened.Close()
	file := bufio.NewReader(opened)
	certificate, err := await(ctx, func() (bool, error) { return holdsCertificate(file), nil })
	if err != nil {
		return err
	}
	if certificate {
		return c.checkCertificate(ctx, file)
	}
	return c.checkWitness(ctx, file)
}

func (c *checkCmd) checkWitness(ctx context.Context, file io.Reader) error {
	finding, err := await(ctx, func() (instance.Finding, error) { return c.replay(ctx, file) })
	if err != nil {
		return err
	}
	if c.JSON {
		err = printJSON(struct {
			Grade     string     `json:"grade"`
			Reason    string     `json:"reason,omitempty"`
			Line      int        `json:"line,omitempty"`
			Miss      jsonNumber `json:"miss"`
			ByRuntime bool       `json:"onnxruntime"`
		}{finding.Grade.String(), finding.Reason, finding.Line, jsonNumber(finding.Miss), finding.ByRuntime})
	} else {
		_, err = fmt.Printf("%v\n%s\n", finding.Grade, describeFinding(finding))
	}
	if err == nil && finding.Grade == instance.Rejected {
		return errReported
	}
	return err
}

func describeFinding(finding instance.Finding) string {
	text := cmp.Or(finding.Reason, "every assertion holds")
	if finding.ByRuntime {
		text += " (replayed in onnxruntime)"
	}
	return text
}

func (c *checkCmd) replay(ctx context.Context, witness io.Reader) (instance.Finding, error) {
	last := len(c.Files) - 1
	in, err := c.loadFiles(ctx, c.Files[:last])
	if err != nil {
		return instance.Finding{}, err
	}
	finding, err := in.Check(witness)
	if err != nil {
		err = fmt.Errorf("%s: %w", c.Files[last], err)
	}
	return finding, err
}
