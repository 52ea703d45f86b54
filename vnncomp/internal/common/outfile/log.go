package outfile

import (
	"errors"
	"os"
)

// Log is a file that grows by whole records, so that a killed run loses none that it has finished.
// An older file at its path stays until the first record is written.
type Log struct {
	Path string

	file *os.File
	size int64 // of the records so far
}

// Append writes a record. If that fails, no part of it stays in the file.
func (l *Log) Append(record []byte) (err error) {
	if l.file == nil {
		if !isStream(l.Path) {
			if err := Replace(l.Path, record); err != nil {
				return err
			}
			l.size, record = int64(len(record)), nil
		}
		if l.file, err = os.OpenFile(l.Path, os.O_WRONLY|os.O_APPEND, 0); err != nil {
			return err
		}
	}
	if _, err := l.file.Write(record); err != nil {
		if !isStream(l.Path) {
			err = errors.Join(err, os.Truncate(l.Path, l.size))
		}
		return err
	}
	l.size += int64(len(record))
	return nil
}

// Close ends the log.
func (l *Log) Close() error {
	if l.file == nil {
		return nil
	}
	return l.file.Close()
}
