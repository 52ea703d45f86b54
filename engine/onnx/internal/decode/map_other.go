//go:build !unix

package decode

import (
	"errors"
	"os"
)

// mapFile fails here, so that the file is read instead.
func mapFile(*os.File, int) (data []byte, release func(), err error) {
	return nil, nil, errors.ErrUnsupported
}
