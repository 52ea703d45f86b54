package suite

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Model is an ONNX file. Name is the name under which a VNN-LIB 2.0 query declares it, if any.
type Model struct {
	Name string `json:"name,omitempty"`
	Path string `json:"path"`
}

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
