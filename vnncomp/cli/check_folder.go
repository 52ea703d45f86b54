package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/table"
	"deepmip/vnncomp/internal/verify/instance"
)

// namesFolder reports whether the arguments are MODEL FOLDER, or FOLDER with --network.
func (c *checkCmd) namesFolder() bool {
	if c.expectFiles(c.Files, "FOLDER") != nil {
		return false
	}
	info, err := os.Stat(c.evidence())
	return err == nil && info.IsDir()
}

// checkFolder checks each NAME.cert of a folder against the NAME.vnnlib beside it.
func (c *checkCmd) checkFolder(ctx context.Context) error {
	entries, err := os.ReadDir(c.evidence())
	if err != nil {
		return err
	}
	type result struct {
		File string `json:"file"`
		checked
	}
	var report struct {
		Valid    int      `json:"valid"`
		Rejected int      `json:"rejected"`
		Results  []result `json:"results"`
	}
	ctx = new(instance.Cache).Begin(ctx) // so that the model is loaded once
	for _, entry := range entries {
		stem, isCertificate := strings.CutSuffix(entry.Name(), ".cert")
		if !isCertificate {
			continue
		}
		found, err := c.gradePair(ctx, filepath.Join(c.evidence(), stem))
		if err != nil {
			return err
		}
		if found.Reason == "" {
			report.Valid++
		} else {
			report.Rejected++
		}
		report.Results = append(report.Results, result{entry.Name(), found})
		if !c.JSON {
			fmt.Printf("%s: %s (%s)\n", table.Printable(entry.Name()), found.Grade, cmp.Or(found.Reason, string(found.Arithmetic)+" arithmetic"))
		}
	}
	switch {
	case report.Results == nil:
		return fmt.Errorf("%s: there is no certificate, as no name in this folder ends in .cert", c.evidence())
	case c.JSON:
		err = printJSON(report)
	default:
		_, err = fmt.Printf("%d valid, %d rejected\n", report.Valid, report.Rejected)
	}
	if err == nil && report.Rejected > 0 {
		return errReported
	}
	return err
}

func (c *checkCmd) gradePair(ctx context.Context, stem string) (checked, error) {
	file, err := await(ctx, func() (*os.File, error) { return os.Open(stem + ".cert") })
	if err != nil {
		return checked{}, err
	}
	defer file.Close()
	return c.gradeCertificate(ctx, slices.Concat(c.Files[:len(c.Files)-1], []string{stem + ".vnnlib"}), file)
}
