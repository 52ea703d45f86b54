package differential

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
)

// subject is a model and a box of its inputs.
type subject struct {
	// patterns names what the model is made of.
	patterns        []string
	encoded         string
	listing         string // the model, for people
	inputs, outputs []network.Tensor
	box             box
}

// source draws subjects.
type source func(*rand.Rand) subject

// chosenSource is the source that the flags ask for. It may write in a folder.
func chosenSource(folder string) (source, error) {
	wanted, err := regexp.Compile(*only)
	if err != nil {
		return nil, err
	}
	if *casesPath != "" {
		return recordedSource(*casesPath, wanted, folder)
	}
	chosen := slices.DeleteFunc(slices.Clone(patterns), func(p pattern) bool { return !wanted.MatchString(p.name) })
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no pattern matches %q", wanted)
	}
	return func(random *rand.Rand) subject {
		m, names := drawModel(random, chosen)
		return subject{names, m.encode(), m.listing.String(), ports(m.input), ports(m.outputs...), drawBox(m)}
	}, nil
}

func ports(tensors ...tensor) (list []network.Tensor) {
	for _, t := range tensors {
		list = append(list, network.Tensor{Name: t.name, Shape: t.shape})
	}
	return list
}

// recorded is a model of one operator, with an input, as the scripts in scripts/operators write it.
type recorded struct {
	Name   string
	Model  []byte
	Inputs []float64
	net    *network.Network
}

// recordedSource draws from those models of a file that can be loaded.
func recordedSource(path string, wanted *regexp.Regexp, folder string) (source, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var cases []recorded
	scratch := filepath.Join(folder, "recorded.onnx")
	for lines := json.NewDecoder(file); lines.More(); {
		var c recorded
		if err := lines.Decode(&c); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		if !wanted.MatchString(c.Name) || len(c.Inputs) == 0 {
			continue
		}
		if err := os.WriteFile(scratch, c.Model, 0o644); err != nil {
			return nil, err
		}
		if c.net, err = onnx.Load(context.Background(), scratch); err == nil && length(c.net.Outputs()) > 0 {
			cases = append(cases, c)
		}
	}
	if len(cases) == 0 {
		return nil, fmt.Errorf("%s has no model that matches %q and can be loaded", path, wanted)
	}
	return func(random *rand.Rand) subject {
		c := cases[random.IntN(len(cases))]
		operator, _, _ := strings.Cut(c.Name, "/")
		return subject{[]string{operator}, string(c.Model), c.Name + "\n", c.net.Inputs(), c.net.Outputs(), c.drawBox(random)}
	}, nil
}

// drawBox may scale and shift the floating-point inputs, and then widens them. Integers stay as they are, since many are indices.
func (c recorded) drawBox(random *rand.Rand) (b box) {
	m := &model{Rand: random}
	scale, shift, radius := mostly(m, 1.0, 1e-3, 10, 100), mostly(m, 0.0, 10, 300), pick(m, 0, 0, 0, 2e-7, 1e-3, 0.1)
	for _, t := range c.net.Inputs() {
		for _, x := range c.Inputs[len(b.lower):][:t.Len()] {
			if e, ok := map[string]element{"float16": f16, "float32": f32, "float64": f64}[t.Type]; ok {
				b.add(e, x*scale+shift, radius)
			} else {
				b.add(i64, x, 0)
			}
		}
	}
	return b
}

func length(tensors []network.Tensor) int {
	n := 0
	for _, t := range tensors {
		n += t.Len()
	}
	return n
}
