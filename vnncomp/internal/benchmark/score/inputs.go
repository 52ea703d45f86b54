package score

import (
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/suite"
)

// Guard returns a guard that protects what the board rests on: the results with their witnesses, the
// other files of each batch, and the benchmarks.
func (b *Board) Guard() *outfile.Guard {
	guard := &outfile.Guard{}
	for _, lists := range b.catalogue.lists {
		for _, list := range lists {
			guard.Reads(list.File)
		}
	}
	for list := range b.catalogue.timeouts {
		guard.Reads(list.File)
	}
	models := make(map[string]bool)
	for _, table := range b.tables {
		guard.Reads(table.file)
		if table.batch != nil {
			guard.Reads(table.batch.Files()...)
		}
		for _, c := range table.claims {
			if c.Class() == suite.Sat {
				guard.Reads(c.witnesses()...)
			}
			files, _ := b.catalogue.locate(c.Instance) // a file that is missing has no path
			guard.Reads(files.Property)
			for _, model := range files.Models {
				if !models[model.Path] {
					models[model.Path] = true
					guard.ReadsModel(model.Path)
				}
			}
		}
	}
	return guard
}
