package robustness

// A suite may be written to any folder, even that of another benchmark. So it replaces only what an
// earlier suite put there. It knows its queries by their first line, its list by the queries that it
// names, and its copy of the model by a digest in a comment at the end of each query.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/suite"
)

// suiteWriter drafts the files of a suite.
type suiteWriter struct {
	dir     string
	guard   *outfile.Guard
	update  outfile.Update
	earlier []byte // a query of the suite that is in dir now
	copies  []byte // the comments that name this suite's copies
}

// WriteSuite writes the selected samples to dir as a VNN-COMP benchmark: instances.csv, a copy of
// the model in onnx/, and vnnlib/image_N.vnnlib. Without a timeout, each instance gets 300 s.
// An earlier suite in dir is replaced whole or, after a failure, not at all.
func (e *Experiment) WriteSuite(ctx context.Context, guard *outfile.Guard, dir string) error {
	if len(e.model.ports.Shapes) > 0 {
		return fmt.Errorf("%s: a suite holds the model as it is: export it with the fixed shape %v", e.model.path, e.model.input.Shape)
	}
	w := &suiteWriter{dir: dir, guard: guard}
	defer w.update.Discard()
	list := filepath.Join(dir, "instances.csv")
	for _, path := range []string{list, list + ".gz"} { // the first would hide the second
		if err := w.claim(ctx, path, isOwnList); err != nil {
			return err
		}
	}
	if err := w.claimQueries(ctx, e.selected); err != nil {
		return err
	}
	if err := w.copyModel(ctx, e.model.path); err != nil {
		return err
	}
	// The competition stores NAME.gz and lists NAME.
	model := "onnx/" + strings.TrimSuffix(filepath.Base(e.model.path), ".gz")
	timeout := plainDecimal(cmp.Or(e.opts.Timeout, 300*time.Second).Seconds())
	var rows [][]string
	for _, row := range e.selected {
		s, err := e.sample(row)
		if err != nil {
			return err
		}
		if err := cmp.Or(w.write(filepath.Join(dir, queryName(row)), append(e.query(s), w.copies...)), ctx.Err()); err != nil {
			return err
		}
		rows = append(rows, []string{model, queryName(row), timeout})
	}
	var text bytes.Buffer
	_ = csv.NewWriter(&text).WriteAll(rows) // a buffer cannot fail
	if err := w.write(list, text.Bytes()); err != nil {
		return err
	}
	return w.update.Commit()
}

func queryName(row int) string { return fmt.Sprintf("vnnlib/image_%d.vnnlib", row) }

func isOwnQuery(path string) bool { return strings.HasPrefix(outfile.Head(path), queryOpening) }

// isOwnList reports whether a list names some queries of a suite, and nothing else that exists.
func isOwnList(path string) bool {
	instances, err := suite.ReadList(suite.List{File: path})
	own := false
	for _, in := range instances {
		if isOwnQuery(in.Property) {
			own = true
		} else if _, err := suite.Locate(in.Property); err == nil {
			return false
		}
	}
	return own && err == nil
}

func (w *suiteWriter) claim(ctx context.Context, path string, isOwn func(string) bool) error {
	return w.guard.ClaimOwn(ctx, "--suite", path, isOwn)
}

func (w *suiteWriter) write(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	return w.update.Write(path, data)
}

// claimQueries claims the places of the selected rows' queries, and drops an earlier suite's other queries.
func (w *suiteWriter) claimQueries(ctx context.Context, selected []int) error {
	for _, row := range rowsIn(w.guard, filepath.Join(w.dir, "vnnlib")) {
		path := filepath.Join(w.dir, queryName(row))
		_, needed := slices.BinarySearch(selected, row)
		isOwn := isOwnQuery(path)
		if !needed && !isOwn {
			continue
		}
		if err := w.claim(ctx, path, func(string) bool { return isOwn }); err != nil {
			return err
		}
		if isOwn && w.earlier == nil {
			w.earlier, _ = os.ReadFile(path) // without it, no copy is taken for the suite's own
		}
		if !needed {
			w.update.Remove(path)
		}
	}
	return nil
}

// copyModel copies a model and its external data to onnx/.
func (w *suiteWriter) copyModel(ctx context.Context, path string) error {
	source, err := suite.Locate(path)
	if err != nil {
		return err
	}
	external, err := onnx.ExternalFiles(ctx, source)
	if err != nil {
		return err
	}
	folder := filepath.Join(w.dir, "onnx")
	if plain, packed := strings.CutSuffix(filepath.Base(source), ".gz"); packed { // NAME would be read in place of NAME.gz
		if err := w.claim(ctx, filepath.Join(folder, plain), w.isOwnCopy); err != nil {
			return err
		}
		w.update.Remove(filepath.Join(folder, plain))
	}
	for _, name := range append(external, filepath.Base(source)) {
		if err := w.copyFile(ctx, filepath.Join(filepath.Dir(source), name), filepath.Join(folder, name)); err != nil {
			return err
		}
	}
	return nil
}

// copyFile leaves a target that already has the right contents, and whose it is does not change by that.
func (w *suiteWriter) copyFile(ctx context.Context, source, target string) error {
	data, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	comment := copyComment(data)
	if present, err := os.ReadFile(target); err == nil && bytes.Equal(present, data) {
		if bytes.Contains(w.earlier, comment) {
			w.copies = append(w.copies, comment...)
		}
		if slices.Contains(w.guard.ClaimedIn(filepath.Dir(target)), filepath.Base(target)) {
			return fmt.Errorf("another output would overwrite %s, which belongs to the suite", target)
		}
		return nil
	}
	if err := w.claim(ctx, target, w.isOwnCopy); err != nil {
		return err
	}
	w.copies = append(w.copies, comment...)
	return w.write(target, data)
}

func (w *suiteWriter) isOwnCopy(path string) bool {
	data, err := os.ReadFile(path)
	return err == nil && bytes.Contains(w.earlier, copyComment(data))
}

func copyComment(data []byte) []byte {
	return fmt.Appendf(nil, "; This suite copied the file with the SHA-256 %x to onnx/.\n", sha256.Sum256(data))
}
