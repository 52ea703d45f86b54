package outfile

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

// withRoomFor runs write while no file can grow beyond size bytes.
func withRoomFor(t *testing.T, size uint64, write func() error) error {
	var limit syscall.Rlimit
	fixture.Must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	fixture.Must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: limit.Max}))
	defer func() { fixture.Must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit)) }()
	return write()
}

func TestAFailedWriteKeepsTheOldFile(t *testing.T) {
	t.Chdir(fixture.Tree(t, map[string]string{"page": "old"}))
	large := []byte(strings.Repeat("x", 100))
	for name, write := range map[string]func(string, []byte) error{"Replace": Replace, "overwrite": overwrite, "Append": func(path string, data []byte) error {
		return (&Log{Path: path}).Append(data)
	}} {
		fixture.Fails(t, withRoomFor(t, 10, func() error { return write("page", large) }), "file too large")
		if got := fixture.Read(t, "page"); got != "old" || len(names(t, ".")) != 1 {
			t.Errorf("%s left %q, among %v", name, got, names(t, "."))
		}
	}
}

func TestALogKeepsWholeRecords(t *testing.T) {
	t.Chdir(fixture.Tree(t, map[string]string{"log": "an older log\n"}))
	log := Log{Path: "log"}
	fixture.Must(t, log.Append([]byte("one\n")))
	fixture.Must(t, log.Append([]byte("two\n")))
	fixture.Fails(t, withRoomFor(t, 10, func() error { return log.Append([]byte("three\n")) }), "file too large")
	fixture.Must(t, log.Close())
	if got := fixture.Read(t, "log"); got != "one\ntwo\n" {
		t.Errorf("got %q", got)
	}
}

func TestReplaceKeepsLinksAndPermissions(t *testing.T) {
	t.Chdir(fixture.Tree(t, map[string]string{"real/private": "old"}))
	fixture.Must(t, os.Chmod("real/private", 0o600))
	for link, target := range map[string]string{"link": "real/private", "dangling": "real/new"} {
		fixture.Must(t, os.Symlink(target, link))
		fixture.Must(t, Replace(link, []byte("new")))
		if got, _ := os.Readlink(link); got != target || fixture.Read(t, target) != "new" {
			t.Errorf("%s no longer leads to the new contents", link)
		}
	}
	if info, err := os.Stat("real/private"); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info.Mode(), err)
	}
	fixture.Must(t, os.Symlink("loop/x", "loop"))
	fixture.Fails(t, Replace("loop", nil), "writing loop")
}

func TestGuardSeesThroughLinks(t *testing.T) {
	t.Chdir(fixture.Tree(t, map[string]string{"real/deep/data": "1"}))
	fixture.Must(t, os.Symlink("real/deep", "folder"))
	fixture.Must(t, os.Symlink("real/deep/data", "soft"))
	fixture.Must(t, os.Symlink("real/deep/out", "dangling"))
	fixture.Must(t, os.Link("real/deep/data", "hard"))
	var guard Guard
	guard.Reads("real/deep/data")
	fixture.Must(t, guard.Claim(t.Context(), "--out", "real/deep/out"))
	for _, path := range []string{"folder/data", "folder/../deep/data", "soft", "hard", "folder/out", "dangling"} {
		fixture.Fails(t, guard.Claim(t.Context(), "--html", path), "--html would overwrite")
	}
	for _, flag := range []string{"--out", "--html"} {
		fixture.Must(t, guard.Claim(t.Context(), flag, os.DevNull))
	}
}
