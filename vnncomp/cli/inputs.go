package cli

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strings"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/verify/instance"
)

// networkFlags name the models in the way of the VNN-LIB standard.
type networkFlags struct {
	Network []string `placeholder:"[NAME=]MODEL" sep:"none" help:"An ONNX model, in place of the MODEL argument. Repeat it, with names, for a query that declares several networks."`
	modelFlags
}

// instanceArgs name an instance as MODEL QUERY, or as QUERY with --network.
type instanceArgs struct {
	Files []string `arg:"" name:"file" help:"MODEL QUERY, or QUERY alone with --network. The model is ONNX and the query VNN-LIB, either of them gzipped or not."`
	networkFlags
}

func (a instanceArgs) load(ctx context.Context) (*instance.Instance, error) {
	return a.loadFiles(ctx, a.Files)
}

// Validate is called by kong.
func (a instanceArgs) Validate() error { return a.expectFiles(a.Files, "QUERY") }

// expectFiles checks that the arguments are the model, unless the flags name it, and the others.
func (f networkFlags) expectFiles(files []string, others string) error {
	want := len(strings.Fields(others))
	if len(f.Network) == 0 {
		want++
	}
	if len(files) != want {
		return fmt.Errorf("expected MODEL %s, or %[1]s with --network", others)
	}
	return nil
}

// loadFiles loads the instance that the flags and the arguments [MODEL] QUERY name.
func (f networkFlags) loadFiles(ctx context.Context, files []string) (*instance.Instance, error) {
	models, err := f.models(files)
	if err != nil {
		return nil, err
	}
	return instance.LoadPorts(ctx, files[len(files)-1], models, f.ports())
}

func (f networkFlags) models(files []string) ([]suite.Model, error) {
	if len(f.Network) == 0 {
		return suite.ParseModels(files[0])
	}
	var models []suite.Model
	for _, value := range f.Network {
		named, err := parseNetwork(value)
		if err != nil {
			return nil, fmt.Errorf("--network: %w", err)
		}
		models = append(models, named...)
	}
	return models, nil
}

// parseNetwork reads [NAME=]MODEL. A file's own name may hold "=", so one that exists comes first.
func parseNetwork(value string) ([]suite.Model, error) {
	parts := regexp.MustCompile(`^([A-Za-z]\w*)=(.+)$`).FindStringSubmatch(value)
	if parts == nil || exists(value) || exists(value+".gz") {
		return suite.ParseModels(value)
	}
	return []suite.Model{{Name: parts[1], Path: parts[2]}}, nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
