package dataset

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"image"
	"image/color"
	"image/png"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/robustness/jpeg"
)

// pictures are PNG and JPEG files of one size. A sample is a picture's rows from the top, with the
// channels of a pixel side by side.
type pictures struct {
	path    string
	samples []Sample // without values
	read    func(file string) ([]byte, error)
	first   image.Config
}

// HoldsPictures reports whether a source is PNG or JPEG files.
func HoldsPictures(source Source) bool {
	_, ok := source.(*pictures)
	return ok
}

func openPicture(ctx context.Context, path string, stream textfile.Stream) (Source, error) {
	data, err := stream.Bytes(ctx)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p := &pictures{
		path:    path,
		samples: []Sample{{Place: Place{path: path}, ID: filepath.Base(path)}},
		read:    func(string) ([]byte, error) { return data, nil },
	}
	return p, p.measure()
}

// openFolder lists the pictures in the order of their names. Each folder directly inside is a class.
func openFolder(path string) (Source, error) {
	files, err := findPictures(path, "")
	if err != nil {
		return nil, err
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s: the folder holds no PNG or JPEG file", path)
	}
	p := &pictures{path: path, read: os.ReadFile}
	for _, file := range files {
		sample := Sample{Place: Place{path: filepath.Join(path, file)}, ID: filepath.ToSlash(file)}
		if class, _, inFolder := strings.Cut(sample.ID, "/"); inFolder {
			sample.Label = []string{class}
		}
		p.samples = append(p.samples, sample)
		if len(sample.Label) != len(p.samples[0].Label) {
			return nil, fmt.Errorf("%s: of %q and %q, only one is in the folder of a class", path, p.samples[0].ID, sample.ID)
		}
	}
	return p, p.measure()
}

// Files lists the files that Open would read: the pictures of a folder, or else the path itself.
func Files(path string) []string {
	if !isFolder(path) {
		return []string{path}
	}
	files, _ := findPictures(path, "") // Open reports any fault
	for i, file := range files {
		files[i] = filepath.Join(path, file)
	}
	return files
}

// findPictures follows links, since data sets are often laid out with them.
func findPictures(root, folder string) ([]string, error) {
	const deepest = 8 // which ends a loop of links
	if strings.Count(folder, string(filepath.Separator)) >= deepest {
		return nil, fmt.Errorf("%s: the folders are nested more than %d deep", filepath.Join(root, folder), deepest)
	}
	entries, err := os.ReadDir(filepath.Join(root, folder))
	if err != nil {
		return nil, err
	}
	var files []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") || entry.Name() == "__MACOSX" {
			continue
		}
		name := filepath.Join(folder, entry.Name())
		info, err := os.Stat(filepath.Join(root, name))
		if err != nil {
			return nil, err
		}
		extension := strings.ToLower(filepath.Ext(name))
		switch {
		case info.IsDir():
			inside, err := findPictures(root, name)
			if err != nil {
				return nil, err
			}
			files = append(files, inside...)
		case slices.Contains([]string{".png", ".jpg", ".jpeg"}, extension):
			files = append(files, name)
		case slices.Contains([]string{".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".heic"}, extension):
			return nil, fmt.Errorf("%s: only PNG and JPEG are read: convert this picture, or move it away", filepath.Join(root, name))
		}
	}
	return files, nil
}

func (p *pictures) measure() error {
	data, err := p.read(p.samples[0].Place.path)
	if err != nil {
		return err
	}
	if p.first, err = decodeConfig(data); err != nil {
		return fmt.Errorf("%s: %w", p.samples[0].Place, err)
	}
	return nil
}

const pngMagic = "\x89PNG"

func decodeConfig(data []byte) (image.Config, error) {
	switch {
	case bytes.HasPrefix(data, []byte(jpeg.Magic)):
		return jpeg.DecodeConfig(data)
	case bytes.HasPrefix(data, []byte(pngMagic)):
		return png.DecodeConfig(bytes.NewReader(data))
	}
	return image.Config{}, errors.New("despite its name, this is no PNG or JPEG file: convert it, or move it away")
}

func decodePicture(data []byte) (image.Image, error) {
	if bytes.HasPrefix(data, []byte(jpeg.Magic)) {
		return jpeg.Decode(data)
	}
	return png.Decode(bytes.NewReader(data))
}

func (p *pictures) Shape() []int {
	channels := 3
	if p.first.ColorModel == color.GrayModel || p.first.ColorModel == color.Gray16Model {
		channels = 1
	}
	return []int{len(p.samples), p.first.Height, p.first.Width, channels}
}

func white(picture image.Config) float64 {
	switch picture.ColorModel {
	case color.Gray16Model, color.RGBA64Model, color.NRGBA64Model:
		return 0xffff
	}
	return 0xff
}

func (p *pictures) Read(layout Layout) (*Set, error) {
	if err := layout.refuseColumns(p.path); err != nil {
		return nil, err
	}
	area := p.first.Width * p.first.Height
	channels := layout.Size / max(area, 1)
	if channels != 1 && channels != 3 || channels*area != layout.Size {
		return nil, sizeErrorf("%s: a picture %d wide and %d high, grey or in colour, does not give the model's %d inputs: resize it as in training",
			p.samples[0].Place, p.first.Width, p.first.Height, layout.Size)
	}
	set := &Set{Shape: []int{p.first.Height, p.first.Width, channels}, White: white(p.first), IDs: "the files' names"}
	set.unpadded = hasUnpaddedNumbers(p.samples)
	set.start = func() (cursor[Sample], error) {
		next := over(p.samples)
		return func() (Sample, error) {
			sample, err := next()
			sample.values = func(dst []float64) ([]float64, error) { return p.decode(dst, sample.Place.path, channels) }
			return sample, err
		}, nil
	}
	if len(p.samples[0].Label) > 0 && !layout.unlabelled() {
		set.Labels, set.LabelsAreNames = "the folders' names", true
	}
	return set, nil
}

// hasUnpaddedNumbers looks for neighbours such as 10.png and 2.png.
func hasUnpaddedNumbers(samples []Sample) bool {
	words := func(id string) []string { return strings.FieldsFunc(id, unicode.IsDigit) }
	for i := 1; i < len(samples); i++ {
		if before, after := samples[i-1].ID, samples[i].ID; len(before) > len(after) && slices.Equal(words(before), words(after)) {
			return true
		}
	}
	return false
}

func (p *pictures) decode(values []float64, file string, channels int) ([]float64, error) {
	data, err := p.read(file)
	if err != nil {
		return nil, err
	}
	// The size is checked before any memory is taken for it.
	config, err := decodeConfig(data)
	switch {
	case err != nil:
		return nil, err
	case config.Width != p.first.Width || config.Height != p.first.Height:
		return nil, fmt.Errorf("it is %d wide and %d high, but the first picture is %d by %d", config.Width, config.Height, p.first.Width, p.first.Height)
	case white(config) != white(p.first):
		return nil, errors.New("pictures of 8 and of 16 bits are mixed")
	}
	picture, err := decodePicture(data)
	if err != nil {
		return nil, err
	}
	shift := 0
	if white(config) == 0xff {
		shift = 8
	}
	values = slices.Grow(values, config.Width*config.Height*channels)
	for y := range config.Height {
		for x := range config.Width {
			r, g, b, alpha := picture.At(x, y).RGBA()
			if alpha != 0xffff {
				return nil, errors.New("it has transparent pixels: lay it on a background")
			}
			pixel := [3]float64{float64(r >> shift), float64(g >> shift), float64(b >> shift)}
			if channels == 1 && (pixel[0] != pixel[1] || pixel[1] != pixel[2]) {
				return nil, errors.New("it is in colour, but the model takes one channel: convert it to grey as in training")
			}
			values = append(values, pixel[:channels]...)
		}
	}
	return values, nil
}
