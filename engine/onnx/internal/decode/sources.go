package decode

import (
	"path/filepath"
	"slices"
	"strings"
)

// ExternalFiles lists the files that hold the model's external data, relative to its folder.
func (m *Model) ExternalFiles() []string {
	var names []string
	for name := range m.external {
		names = append(names, filepath.Clean(strings.ReplaceAll(name, `\`, "/")))
	}
	slices.Sort(names)
	return slices.Compact(names)
}
