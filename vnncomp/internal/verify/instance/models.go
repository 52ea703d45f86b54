package instance

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnnlib"
)

// assignModels returns the path of each network that the query declares.
func assignModels(query *vnnlib.Query, models []suite.Model) ([]string, error) {
	if query.Version == 1 {
		if len(models) != 1 {
			return nil, fmt.Errorf("a VNN-LIB 1.0 query takes one model, not %d", len(models))
		}
		return []string{models[0].Path}, nil
	}
	var names []string
	for _, net := range query.Networks {
		names = append(names, net.Name)
	}
	paths := make([]string, len(names))
	for _, m := range models {
		i := slices.Index(names, m.Name)
		switch {
		case m.Name == "" && len(models) == 1:
			i = 0
		case m.Name == "":
			return nil, fmt.Errorf("model %s needs the name of its network, one of %s", m.Path, strings.Join(names, ", "))
		case i < 0:
			return nil, fmt.Errorf("no network is declared as %s, only %s", m.Name, strings.Join(names, ", "))
		case paths[i] != "":
			return nil, fmt.Errorf("two models are given for network %s", m.Name)
		}
		paths[i] = m.Path
	}
	for i, net := range query.Networks {
		if net.EqualTo != "" {
			original := paths[slices.Index(names, net.EqualTo)]
			if paths[i] != "" && !samePath(paths[i], original) {
				return nil, fmt.Errorf("network %s is equal-to %s, but their models are %s and %s", net.Name, net.EqualTo, paths[i], original)
			}
			paths[i] = original
		}
		if paths[i] == "" {
			return nil, fmt.Errorf("no model is given for network %s", net.Name)
		}
	}
	return paths, nil
}

func samePath(a, b string) bool {
	resolve := func(path string) string {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		}
		if whole, err := filepath.Abs(path); err == nil {
			return whole
		}
		return path
	}
	return resolve(a) == resolve(b)
}
