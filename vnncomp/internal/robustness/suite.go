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

	"deepmip/engine"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/images"
	"deepmip/vnnlib"
)

// WriteSuite writes the selected images to dir as a VNN-COMP benchmark: instances.csv, a copy of
// the model in onnx/, and vnnlib/image_N.vnnlib. Without a timeout, each instance gets 300 s.
func (r *Experiment) WriteSuite(ctx context.Context, dir string) error {
	for _, folder := range []string{"onnx", "vnnlib"} {
		if err := os.MkdirAll(filepath.Join(dir, folder), 0o777); err != nil {
			return err
		}
	}
	model := "onnx/" + filepath.Base(r.model)
	if err := r.copyModel(ctx, filepath.Join(dir, model)); err != nil {
		return err
	}
	timeout := plainDecimal(cmp.Or(r.opts.Timeout, 300*time.Second).Seconds())
	var rows [][]string
	for _, row := range r.selected {
		query := fmt.Sprintf("vnnlib/image_%d.vnnlib", row)
		if err := cmp.Or(os.WriteFile(filepath.Join(dir, query), r.query(r.images[row]), 0o666), ctx.Err()); err != nil {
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

func (r *Experiment) copyModel(ctx context.Context, target string) error {
	source := r.model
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

// query keeps to the part of VNN-LIB 1.0 that every verifier reads.
func (r *Experiment) query(image images.Image) []byte {
	box := r.encoding.Box(image, r.opts.Epsilon)
	text := fmt.Appendf(nil, "; Can a change of at most %v in each pixel take away the label %d?\n", r.opts.Epsilon, image.Label)
	for i := range box.Lower {
		text = fmt.Appendf(text, "(declare-const X_%d Real)\n", i)
	}
	for class := range r.classes {
		text = fmt.Appendf(text, "(declare-const Y_%d Real)\n", class)
	}
	for i := range box.Lower {
		text = fmt.Appendf(text, "(assert (>= X_%d %s))\n(assert (<= X_%[1]d %[3]s))\n", i, plainDecimal(box.Lower[i]), plainDecimal(box.Upper[i]))
	}
	text = append(text, "(assert (or\n"...)
	for class := range r.classes {
		if class != image.Label {
			text = fmt.Appendf(text, "  (and (>= Y_%d Y_%d))\n", class, image.Label)
		}
	}
	return append(text, "))\n"...)
}

// witness writes a counterexample as an answer to the image's query.
func (r *Experiment) witness(image images.Image, found engine.Result) ([]byte, error) {
	query, err := vnnlib.Parse(context.Background(), "image.vnnlib", string(r.query(image)))
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	err = query.WriteWitness(&text, found.Inputs, found.Outputs)
	return text.Bytes(), err
}

func plainDecimal(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }
