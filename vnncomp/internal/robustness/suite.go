package robustness

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"deepmip/engine/onnx"
	"deepmip/vnnlib"
)

// WriteSuite writes the selected samples to dir as a VNN-COMP benchmark: instances.csv, a copy of
// the model in onnx/, and vnnlib/image_N.vnnlib. Without a timeout, each instance gets 300 s.
func (e *Experiment) WriteSuite(ctx context.Context, dir string) error {
	if len(e.model.ports.Shapes) > 0 {
		return fmt.Errorf("%s: a suite holds the model as it is: export it with the fixed shape %v", e.model.path, e.model.input.Shape)
	}
	for _, folder := range []string{"onnx", "vnnlib"} {
		if err := os.MkdirAll(filepath.Join(dir, folder), 0o777); err != nil {
			return err
		}
	}
	model := "onnx/" + filepath.Base(e.model.path)
	if err := e.copyModel(ctx, filepath.Join(dir, model)); err != nil {
		return err
	}
	timeout := plainDecimal(cmp.Or(e.opts.Timeout, 300*time.Second).Seconds())
	var rows [][]string
	for _, row := range e.selected {
		query := fmt.Sprintf("vnnlib/image_%d.vnnlib", row)
		s, err := e.sample(row)
		if err != nil {
			return err
		}
		if err := cmp.Or(os.WriteFile(filepath.Join(dir, query), e.query(s), 0o666), ctx.Err()); err != nil {
			return err
		}
		// The competition stores NAME.gz and lists NAME.
		rows = append(rows, []string{strings.TrimSuffix(model, ".gz"), query, timeout})
	}
	var list bytes.Buffer
	if err := csv.NewWriter(&list).WriteAll(rows); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, "instances.csv"), list.Bytes(), 0o666)
}

func (e *Experiment) copyModel(ctx context.Context, target string) error {
	source := e.model.path
	if _, err := os.Stat(source); errors.Is(err, fs.ErrNotExist) {
		source, target = source+".gz", target+".gz"
	}
	data, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	if present, err := os.ReadFile(target); err != nil || !bytes.Equal(present, data) {
		if err := os.WriteFile(target, data, 0o666); err != nil {
			return err
		}
	}
	if _, err := onnx.Load(ctx, target); err != nil {
		return fmt.Errorf("copy the model's external data to %s: %w", filepath.Dir(target), err)
	}
	return nil
}

// query keeps to the part of VNN-LIB 1.0 that every verifier reads, unless it needs a ball.
func (e *Experiment) query(s *sample) []byte {
	problem := e.problem(s, e.radius)
	region, measure := problem.Regions[0], "each value"
	if e.opts.Norm != 0 {
		measure = fmt.Sprintf("the L%v norm", e.opts.Norm)
	}
	text := fmt.Appendf(nil, "; Can a change of at most %s in %s take away the label %v?\n", e.EpsilonText(), measure, s.want)
	for i := range region.Lower {
		text = fmt.Appendf(text, "(declare-const X_%d Real)\n", i)
	}
	outputs := 0
	for _, tensor := range e.model.net.Outputs() {
		outputs += tensor.Len()
	}
	for i := range outputs {
		text = fmt.Appendf(text, "(declare-const Y_%d Real)\n", i)
	}
	for i := range region.Lower {
		text = fmt.Appendf(text, "(assert (>= X_%d %s))\n(assert (<= X_%[1]d %[3]s))\n", i, plainDecimal(region.Lower[i]), plainDecimal(region.Upper[i]))
	}
	for _, ball := range problem.Balls {
		text = appendBall(text, ball)
	}
	text = append(text, "(assert (or\n"...)
	for _, f := range s.failures {
		text = fmt.Appendf(text, "  (and %s)\n", f.formula(e.model.first))
	}
	return append(text, "))\n"...)
}

// witness writes a counterexample as an answer to the sample's query.
func (e *Experiment) witness(r Result) ([]byte, error) {
	query, err := vnnlib.Parse(context.Background(), "image.vnnlib", string(e.query(r.sample)))
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	err = query.WriteWitness(&text, r.Inputs, r.Outputs)
	return text.Bytes(), err
}

func plainDecimal(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }
