package instance

import "deepmip/vnncomp/internal/common/outfile"

// WriteResult writes a result file: the word on the first line, then the witness, if any.
// A reader sees either the old file or all of the new one.
func WriteResult(path, word string, witness []byte) error {
	return outfile.Replace(path, append([]byte(word+"\n"), witness...))
}
