package store

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/suite"
)

// Store is an output folder that this process alone may write to.
type Store struct {
	*Contents
	lock *flock.Flock
	mu   sync.Mutex // guards results.csv and the entries' outcomes

	// abandoned holds the files of an earlier batch here that finished no row. They may be replaced.
	abandoned map[string]bool
}

// Open creates or resumes the output folder dir. It refuses one whose rows were made with
// other settings.
func Open(dir string, settings Settings) (*Store, error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, err
	}
	lock, err := acquire(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{Contents: &Contents{Dir: dir}, lock: lock, abandoned: make(map[string]bool)}
	if err := s.resume(settings); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return s, nil
}

// acquire locks the folder. A file system without locks counts as free.
func acquire(dir string) (*flock.Flock, error) {
	lock := flock.New(filepath.Join(dir, lockFile), flock.SetFlag(os.O_RDWR|os.O_CREATE), flock.SetPermissions(0o666))
	// A batch that was just killed may hold the lock for a moment longer.
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, err := lock.TryLockContext(ctx, 20*time.Millisecond)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("another batch is writing to %s: give each its own --out", dir)
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Op == "open" {
		return nil, err
	}
	return lock, nil
}

func (s *Store) resume(settings Settings) error {
	if Holds(s.Dir) {
		stored, err := readManifest(s.Dir)
		if err != nil {
			return err
		}
		if err := dropTornRow(s.results()); err != nil {
			return err
		}
		if err := stored.readResults(); err != nil {
			return err
		}
		if len(stored.Finished()) > 0 {
			if conflict := stored.Settings.conflict(settings); conflict != "" {
				return fmt.Errorf("%s holds results made with %s: use the same settings or another --out", s.Dir, conflict)
			}
			s.Contents = stored
		} else {
			for _, file := range stored.Files() {
				s.abandoned[file] = true
			}
		}
	} else if _, err := suite.Locate(s.results()); err == nil {
		return fmt.Errorf("%s was not written by a batch, so its settings are unknown: use another --out", s.results())
	} else if inside, err := os.ReadDir(s.Scratch()); len(inside) > 0 || err != nil && !os.IsNotExist(err) {
		return notOfABatch(s.Scratch())
	}
	s.Format, s.Settings = format, settings
	_ = os.RemoveAll(s.Scratch()) // a process of a killed batch may still be writing there
	return os.MkdirAll(s.Scratch(), 0o777)
}

// dropTornRow cuts off what a power failure left of the last row.
func dropTornRow(file string) error {
	data, err := os.ReadFile(file)
	if os.IsNotExist(err) {
		return nil
	} else if err != nil {
		return err
	}
	end := bytes.LastIndexByte(data, '\n') + 1
	utf16 := len(data) > 0 && data[0] >= 0xFE
	whole := regexp.MustCompile(`\.\d{6},[^,]*,-?\d+\.\d{6}$`) // as an editor may save it, with no newline
	if end == len(data) || utf16 || whole.Match(data[end:]) {
		return nil
	}
	return os.Truncate(file, int64(end))
}

func (s *Store) results() string { return filepath.Join(s.Dir, ResultsFile) }

// Scratch is a folder for temporary files, emptied when the store is opened and closed.
func (s *Store) Scratch() string { return filepath.Join(s.Dir, scratchDir) }

// Finished lists the entries that have a row.
func (c *Contents) Finished() []*Entry {
	var finished []*Entry
	for _, e := range c.Entries {
		if e.Outcome != nil {
			finished = append(finished, e)
		}
	}
	return finished
}

// Plan enters instances into the folder, and returns the folder's own entry for each.
func (s *Store) Plan(wanted []*Entry) ([]*Entry, error) {
	known := s.byKey()
	stems := newStems(s.Entries)
	entries := make([]*Entry, len(wanted))
	for i, want := range wanted {
		e := known.take(want.Key())
		if e == nil {
			e = &Entry{Instance: want.Instance, Stem: stems.next(want.Instance)}
			if err := s.refuseStrangers(e); err != nil {
				return nil, err
			}
			s.Entries = append(s.Entries, e)
		}
		switch {
		case e.Outcome == nil:
			e.Instance, e.Bytes = want.Instance, want.Bytes
		case e.Timeout != want.Timeout:
			return nil, fmt.Errorf("%s holds a result for %v with a timeout of %g s, not %g s: use another --out", s.Dir, e.Key(), e.Timeout, want.Timeout)
		case e.Bytes != want.Bytes && e.Bytes != 0 && want.Bytes != 0:
			return nil, fmt.Errorf("%s holds a result for %v from files of another size: use another --out", s.Dir, e.Key())
		}
		entries[i] = e
	}
	manifest, err := json.MarshalIndent(s.Contents, "", " ")
	if err != nil {
		return nil, err
	}
	if err := replace(filepath.Join(s.Dir, manifestFile), append(manifest, '\n')); err != nil {
		return nil, err
	}
	return entries, s.Rewrite()
}

// refuseStrangers fails if a new entry's witness, log or certificate would replace a file that no batch
// in this folder has written.
func (s *Store) refuseStrangers(e *Entry) error {
	for _, file := range s.attachments(e) {
		if _, err := os.Lstat(file); err == nil && !s.abandoned[file] {
			return notOfABatch(file)
		}
	}
	return nil
}

func notOfABatch(file string) error {
	return fmt.Errorf("%s is in the way, and is not from the batch in this folder: move it away, or use another --out", file)
}

// Attach keeps the witness and the log of an entry. An empty one is not kept. Nothing rests on a log,
// so it does not wait for the disk.
func (s *Store) Attach(e *Entry, witness, log []byte) error {
	if err := keep(s.Witness(e), witness); err != nil {
		return err
	}
	if len(log) == 0 {
		return keep(s.Log(e), nil)
	}
	if err := os.MkdirAll(filepath.Dir(s.Log(e)), 0o777); err != nil {
		return err
	}
	return os.WriteFile(s.Log(e), log, 0o666)
}

// Record finishes an entry. If it fails, results.csv is as it was. It waits for the disk only if the
// instance was run, since any other row is quicker to make again.
func (s *Store) Record(e *Entry, out suite.Outcome) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, err := os.OpenFile(s.results(), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	before, err := f.Stat()
	if err != nil {
		return errors.Join(err, f.Close())
	}
	if err := outfile.WriteAndClose(f, row(e, out), out.Seconds >= 0); err != nil {
		return errors.Join(err, os.Truncate(s.results(), before.Size()))
	}
	e.Outcome = &out
	return nil
}

// Rewrite writes results.csv anew in the order of the lists, on which the competition's scorer
// relies to match the rows of different tools.
func (s *Store) Rewrite() error {
	var rows []byte
	for _, e := range s.Finished() {
		rows = append(rows, row(e, *e.Outcome)...)
	}
	return replace(s.results(), rows)
}

func row(e *Entry, out suite.Outcome) []byte {
	var b bytes.Buffer
	_ = csv.NewWriter(&b).WriteAll([][]string{suite.Result{Instance: e.Instance, Outcome: out}.Cells()}) // a buffer cannot fail
	return b.Bytes()
}

// replace gives a file new contents, all or nothing.
func replace(file string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(file), 0o777); err != nil {
		return err
	}
	return outfile.ReplaceDurably(file, data)
}

// Close empties the scratch folder and lets other processes in.
func (s *Store) Close() error {
	return errors.Join(os.RemoveAll(s.Scratch()), s.lock.Close())
}
