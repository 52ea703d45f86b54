// Command notices writes the licences of everything that is linked into deepmip. Run it in the module.
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

const preface = `Third-party notices

The program deepmip contains the following software and fonts, under the licences quoted.
`

// freetype offers two licences. The one chosen is quoted, and asks for this credit.
const (
	freetype       = "github.com/golang/freetype"
	freetypeCredit = "Used under the FreeType License. Portions of this software are copyright © The FreeType Project (www.freetype.org). All rights reserved."
)

var noticeName = regexp.MustCompile(`(?i)^((un)?licen[cs]e|copying|copyright|notice|patents)([-_.].*)?$`)

// component is a module, or the standard library.
type component struct {
	title, dir string
	folders    map[string]bool // that may hold a notice: those of its linked packages, and all above them
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("notices: ")
	target := flag.String("target", runtime.GOOS+"/"+runtime.GOARCH, "the program's `OS/ARCH`")
	out := flag.String("o", "THIRD_PARTY_NOTICES.txt", "the `file` to write")
	flag.Parse()
	text, err := notices(*target)
	if err == nil {
		err = os.WriteFile(*out, text, 0o666)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func notices(target string) ([]byte, error) {
	components, err := linked(target)
	if err != nil {
		return nil, err
	}
	text := bytes.NewBufferString(preface)
	for _, path := range slices.Sorted(maps.Keys(components)) {
		if err := components[path].write(text, path); err != nil {
			return nil, err
		}
	}
	return text.Bytes(), nil
}

// linked returns the components of the program by their paths.
func linked(target string) (map[string]*component, error) {
	system, processor, _ := strings.Cut(target, "/")
	list := exec.Command("go", "list", "-deps", "-json=Dir,Root,Module", "deepmip/cmd/deepmip")
	list.Env = append(os.Environ(), "GOOS="+system, "GOARCH="+processor, "CGO_ENABLED=0")
	list.Stderr = os.Stderr
	output, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w", err)
	}
	components := map[string]*component{}
	var goRoot string
	for packages := json.NewDecoder(bytes.NewReader(output)); packages.More(); {
		var p struct {
			Dir, Root string
			Module    *struct {
				Path, Version, Dir string
				Main               bool
			}
		}
		if err := packages.Decode(&p); err != nil {
			return nil, err
		}
		switch m := p.Module; {
		case m == nil:
			goRoot = p.Root
		case m.Main:
		case m.Dir == "":
			return nil, fmt.Errorf("%s is not in the module cache", m.Path)
		default:
			if components[m.Path] == nil {
				components[m.Path] = newComponent(m.Path+" "+m.Version, m.Dir)
			}
			for dir := p.Dir; len(dir) > len(m.Dir); dir = filepath.Dir(dir) {
				components[m.Path].folders[dir] = true
			}
		}
	}
	// Some distributions move Go's licence away. The modules at golang.org/x have the same.
	if _, err := os.Stat(filepath.Join(goRoot, "LICENSE")); err != nil {
		goRoot = components["golang.org/x/sys"].dir
	}
	components[""] = newComponent("The Go runtime and standard library", goRoot)
	return components, nil
}

func newComponent(title, dir string) *component {
	return &component{title: title, dir: dir, folders: map[string]bool{dir: true}}
}

func (c *component) write(w io.Writer, path string) error {
	files, err := c.files()
	if err != nil {
		return err
	}
	if len(files) == 0 {
		return errors.New(c.title + " has no licence file")
	}
	rule := strings.Repeat("=", 80)
	fmt.Fprintf(w, "\n%s\n%s\n%[1]s\n", rule, c.title)
	if path == freetype {
		fmt.Fprintf(w, "\n%s\n", freetypeCredit)
		files = append(files, filepath.Join(c.dir, "licenses", "ftl.txt"))
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		name := filepath.ToSlash(file[len(c.dir)+1:])
		fmt.Fprintf(w, "\n--- %s ---\n\n%s\n", name, bytes.ToValidUTF8(bytes.Trim(text, "\r\n"), []byte("?")))
	}
	return nil
}

// files lists the notices in the component's folders, and those that it keeps for code of others.
func (c *component) files() ([]string, error) {
	var files []string
	for _, folder := range slices.Sorted(maps.Keys(c.folders)) {
		entries, err := os.ReadDir(folder)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if !entry.IsDir() && noticeName.MatchString(entry.Name()) && filepath.Ext(entry.Name()) != ".go" {
				files = append(files, filepath.Join(folder, entry.Name()))
			}
		}
	}
	borrowed := filepath.Join(c.dir, "THIRD_PARTY_LICENSES")
	entries, _ := os.ReadDir(borrowed) // few have it
	for _, entry := range entries {
		files = append(files, filepath.Join(borrowed, entry.Name()))
	}
	return files, nil
}
