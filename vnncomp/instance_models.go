package vnncomp

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnnlib"
)

// Model is an ONNX file, and the name under which a VNN-LIB 2.0 query declares it.
type Model struct{ Name, Path string }

// ParseModels reads the harness's ONNX argument: a path, or a Python list of pairs such as
// [('f', 'a.onnx'), ('g', 'b.onnx')].
func ParseModels(arg string) ([]Model, error) {
	list := pythonList{rest: arg}
	if !list.take("[") || !strings.HasSuffix(strings.TrimSpace(arg), "]") {
		if strings.TrimSpace(arg) == "" {
			return nil, errors.New("the path of the model is empty")
		}
		return []Model{{Path: arg}}, nil
	}
	var models []Model
	for more := true; more && list.take("("); more = list.take(",") {
		var m Model
		if !list.text(&m.Name) || !list.take(",") || !list.text(&m.Path) || !list.take(")") {
			models = nil
			break
		}
		models = append(models, m)
	}
	if len(models) == 0 || strings.TrimSpace(list.rest) != "]" {
		return nil, fmt.Errorf("the list of models %s is malformed at %q, expected [('NAME', 'PATH'), ...]", arg, list.rest)
	}
	return models, nil
}

type pythonList struct{ rest string }

func (l *pythonList) take(token string) (found bool) {
	l.rest, found = strings.CutPrefix(strings.TrimSpace(l.rest), token)
	return found
}

// text reads a string. A backslash is literal, as in a Windows path, unless it comes before a
// quote or a backslash, or starts the numeric escape that Python writes for an unprintable character.
func (l *pythonList) text(dst *string) bool {
	quote := byte('\'')
	if l.take(`"`) {
		quote = '"'
	} else if !l.take(`'`) {
		return false
	}
	var b strings.Builder
	for s := l.rest; s != ""; {
		if s[0] == quote {
			*dst, l.rest = b.String(), s[1:]
			return true
		}
		if len(s) > 1 && s[0] == '\\' && strings.IndexByte(`\'"xuU`, s[1]) >= 0 {
			if r, _, tail, err := strconv.UnquoteChar(s, quote); err == nil {
				b.WriteRune(r)
				s = tail
				continue
			}
		}
		b.WriteByte(s[0])
		s = s[1:]
	}
	return false
}

// assignModels returns the path of each network that the query declares.
func assignModels(query *vnnlib.Query, models []Model) ([]string, error) {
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
