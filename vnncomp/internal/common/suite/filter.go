package suite

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// Filter selects by patterns in which * stands for any text and ? for one character.
// The Filter without patterns selects everything.
type Filter struct{ pattern *regexp.Regexp }

// NewFilter returns the filter that selects what any of the patterns matches in full.
func NewFilter(patterns []string) Filter {
	if len(patterns) == 0 {
		return Filter{}
	}
	wildcards := strings.NewReplacer(`\*`, ".*", `\?`, ".")
	quoted := make([]string, len(patterns))
	for i, p := range patterns {
		quoted[i] = wildcards.Replace(regexp.QuoteMeta(strings.ToValidUTF8(p, "?")))
	}
	return Filter{regexp.MustCompile("^(?:" + strings.Join(quoted, "|") + ")$")}
}

// Selects reports whether the filter lets a name through.
func (f Filter) Selects(name string) bool { return f.pattern == nil || f.pattern.MatchString(name) }

// SelectsFile reports whether the filter lets a file of the instance through, by its path in
// the benchmark, by its name, or by its name without the extension.
func (f Filter) SelectsFile(in Instance) bool {
	return slices.ContainsFunc(in.Paths(), func(p string) bool {
		_, _, below := in.Split(p)
		return f.Selects(below) || f.Selects(path.Base(p)) || f.Selects(stem(p))
	})
}
