package robustness

import (
	"context"
	"fmt"
	"image/png"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/robustness/npy"
)

// counterexampleFile is one of the files of a counterexample.
type counterexampleFile struct {
	extension string
	opening   string // how its contents begin
}

var (
	witnessFile = counterexampleFile{"counterexample", "((X_0 "}
	arrayFile   = counterexampleFile{"npy", npy.Magic}
	pictureFile = counterexampleFile{"png", "\x89PNG"}
)

// counterexampleFiles lists the witness first. It is written first and removed last, because it is what
// tells the other two from a user's arrays and pictures.
var counterexampleFiles = []counterexampleFile{witnessFile, arrayFile, pictureFile}

func (f counterexampleFile) path(dir string, row int) string {
	return filepath.Join(dir, fmt.Sprintf("image_%d.%s", row, f.extension))
}

func (f counterexampleFile) isIn(dir string, row int) bool {
	return strings.HasPrefix(outfile.Head(f.path(dir, row)), f.opening)
}

// drawsArray reports whether a counterexample's picture has a pixel for each value or colour of its array.
// A plot that a user has saved under that name does not.
func drawsArray(dir string, row int) bool {
	picture, err := png.DecodeConfig(strings.NewReader(outfile.Head(pictureFile.path(dir, row))))
	if err != nil {
		return false
	}
	data, err := os.ReadFile(arrayFile.path(dir, row))
	if err != nil {
		return false
	}
	array, err := npy.Parse(data)
	pixels := picture.Width * picture.Height
	return err == nil && (array.Len() == pixels || array.Len() == 3*pixels)
}

// ClaimCounterexamples checks that saving counterexamples to dir would replace only those of an earlier
// run. It returns the update that removes all of those, so that none passes for one of this run.
func (e *Experiment) ClaimCounterexamples(ctx context.Context, guard *outfile.Guard, dir string) (*outfile.Update, error) {
	earlier, drawn := &outfile.Update{}, e.isDrawn()
	for _, row := range rowsIn(guard, dir) {
		_, selected := slices.BinarySearch(e.selected, row)
		hasWitness := witnessFile.isIn(dir, row)
		for _, file := range slices.Backward(counterexampleFiles) {
			isPicture := file == pictureFile
			isOwn := hasWitness && file.isIn(dir, row) && (!isPicture || drawsArray(dir, row))
			if needed := selected && (!isPicture || drawn); !needed && !isOwn {
				continue
			}
			if err := guard.ClaimOwn(ctx, "--counterexamples", file.path(dir, row), func(string) bool { return isOwn }); err != nil {
				return nil, err
			}
			earlier.Remove(file.path(dir, row))
		}
	}
	return earlier, nil
}

// rowsIn lists each N for which dir holds a file image_N.*, or another output is to write one.
func rowsIn(guard *outfile.Guard, dir string) (rows []int) {
	names := guard.ClaimedIn(dir)
	entries, _ := os.ReadDir(dir) // it need not exist yet
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	numbered := regexp.MustCompile(`(?i)^image_(\d{1,9})\.`)
	for _, name := range names {
		if parts := numbered.FindStringSubmatch(name); parts != nil {
			row, _ := strconv.Atoi(parts[1]) // nine digits fit
			rows = append(rows, row)
		}
	}
	slices.Sort(rows)
	return slices.Compact(rows)
}

// SaveCounterexample writes that of a violated sample N to dir: image_N.counterexample is the
// witness to its query, image_N.npy the model's input, and image_N.png its picture, if it is one.
func (e *Experiment) SaveCounterexample(dir string, r Result) error {
	witness, err := e.witness(r)
	if err != nil {
		return err
	}
	inputs := r.Inputs[:len(r.sample.inputs)]
	contents := [][]byte{witness, npy.Encode(e.model.input.Type, e.model.input.Shape, inputs)}
	if e.isDrawn() {
		contents = append(contents, e.encoding.PNG(inputs, r.sample.inputs))
	}
	var update outfile.Update
	defer update.Discard()
	for i, data := range contents {
		if err := update.Write(counterexampleFiles[i].path(dir, r.Row), data); err != nil {
			return err
		}
	}
	return update.Commit()
}
