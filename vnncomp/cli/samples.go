package cli

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/table"
	"deepmip/vnncomp/internal/robustness"
	"deepmip/vnncomp/internal/robustness/dataset"
)

// sampleArgs name a model and its data, and say how to read them and how far a sample may change.
type sampleArgs struct {
	Model string `arg:"" help:"An ONNX classifier or regressor."`
	Data  string `arg:"" help:"A table, an NPY or NPZ file, a PNG or JPEG picture, or a folder of pictures with a folder for each class."`

	Epsilon   robustness.Epsilon `placeholder:"E" help:"How much each scaled value may change, such as 0.03 or 8/255. A list, or @FILE, has a radius for each feature or channel."`
	Norm      robustness.Norm    `placeholder:"1|2|inf" help:"What epsilon limits: the sum of the changes, their Euclidean length, or each by itself. Default: inf."`
	Threshold *float64           `xor:"task" placeholder:"T" help:"Where class 1 starts, for a binary classifier with one output. Default: 0.5 after a sigmoid."`
	Tolerance *float64           `xor:"task,classes" placeholder:"T" help:"The model is a regressor, and must stay this near to the label."`
	engineFlags
	modelFlags

	Arithmetic engine.Arithmetic `enum:"auto,real,machine" default:"auto" placeholder:"A" help:"What a proof must hold for: real, machine or auto, as in verify. Default: auto."`

	LabelColumn  []string `group:"Data:" placeholder:"C" help:"The table's label: a name, a number from 1, first, last or none. A regressor may have several."`
	IDColumn     string   `group:"Data:" placeholder:"C" help:"The column that names each row."`
	SkipColumns  []string `group:"Data:" placeholder:"C" help:"Columns that are no inputs."`
	InputColumns []string `group:"Data:" placeholder:"C" help:"The columns that are inputs, in the model's order. Default: all others, as they stand."`
	Header       *bool    `group:"Data:" negatable:"" help:"Whether a table's first row names its columns. Default: as its cells show."`
	Arrays       []string `group:"Data:" placeholder:"X,Y" help:"The arrays of an NPZ file that hold the samples and the labels."`
	Labels       string   `group:"Data:" placeholder:"FILE" help:"An NPY file or a table with a label for each sample."`
	Classes      []string `group:"Data:" xor:"classes" placeholder:"NAME" help:"The classes' names, in the model's order."`
	IgnoreLabels bool     `group:"Data:" help:"Hold each sample to the model's own prediction, as if there were no labels."`

	Scale       *float64  `group:"Values:" placeholder:"S" help:"What values are divided by. Default: 255 for pixels, and otherwise 1."`
	Clip        []float64 `group:"Values:" placeholder:"LO,HI" help:"The range of a scaled value. Default: 0,1, unless unscaled values lie outside it."`
	NoClip      bool      `group:"Values:" help:"Let values leave that range."`
	Mean        []float64 `group:"Values:" placeholder:"M" help:"What is then subtracted: one number, or one for each channel or feature."`
	Std         []float64 `group:"Values:" placeholder:"D" help:"The deviation that the result is divided by, likewise."`
	Interleaved bool      `group:"Values:" help:"A row has each pixel's channels side by side (RGBRGB...)."`
}

func (a *sampleArgs) checkNumbers() error {
	finite := func(x *float64) bool { return x == nil || !math.IsNaN(*x) && !math.IsInf(*x, 0) }
	switch {
	case a.Scale != nil && *a.Scale == 0:
		return errors.New("--scale must be positive")
	case !finite(a.Threshold):
		return errors.New("--threshold must be finite")
	case !finite(a.Tolerance) || a.Tolerance != nil && *a.Tolerance < 0:
		return errors.New("--tolerance must be finite and at least 0")
	}
	return nil
}

// newGuard returns a guard that protects the files which the arguments name.
func (a *sampleArgs) newGuard() *outfile.Guard {
	guard := &outfile.Guard{}
	guard.ReadsModel(a.Model)
	guard.Reads(append(dataset.Files(a.Data), a.Labels)...)
	if radii, inFile := strings.CutPrefix(string(a.Epsilon), "@"); inFile {
		guard.Reads(radii)
	}
	return guard
}

func (a *sampleArgs) options() robustness.Options {
	settings := a.apply()
	settings.Arithmetic = a.Arithmetic
	return robustness.Options{
		Epsilon: a.Epsilon, Norm: a.Norm, Engine: settings, Ports: a.ports(), Threshold: a.Threshold, Tolerance: a.Tolerance,
		Scale: *cmp.Or(a.Scale, new(0.0)), Clip: a.Clip, NoClip: a.NoClip, Mean: a.Mean, Std: a.Std, Interleaved: a.Interleaved,
		LabelColumns: a.LabelColumn, IDColumn: a.IDColumn, SkipColumns: a.SkipColumns, InputColumns: a.InputColumns,
		Header: a.Header, Arrays: a.Arrays, Labels: a.Labels, Classes: a.Classes, IgnoreLabels: a.IgnoreLabels,
	}
}

// describeReading says on stderr how the data was read, and how a sample may change.
func describeReading(experiment *robustness.Experiment) {
	for _, line := range append(experiment.Describe().Lines, [2]string{"change", experiment.ChangeText()}) {
		fmt.Fprintf(os.Stderr, "%-7s %s\n", line[0]+":", table.Printable(line[1]))
	}
}
