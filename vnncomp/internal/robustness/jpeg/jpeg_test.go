package jpeg

import (
	"bytes"
	"image/color"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

// Each JPEG file in testdata is random colours, written by libjpeg-turbo. The PNG file beside it is
// Pillow's Image.open(jpeg).convert("RGB").
func samples(t testing.TB) map[string][]byte {
	paths, err := filepath.Glob("testdata/*.jpg")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no samples: %v", err)
	}
	files := map[string][]byte{}
	for _, path := range paths {
		files[path] = []byte(fixture.Read(t, path))
	}
	return files
}

func TestPixelsArePillows(t *testing.T) {
	for path, data := range samples(t) {
		saved, err := os.ReadFile(strings.TrimSuffix(path, "jpg") + "png")
		fixture.Must(t, err)
		want, err := png.Decode(bytes.NewReader(saved))
		fixture.Must(t, err)
		got, err := Decode(data)
		if err != nil || got.Bounds() != want.Bounds() {
			t.Errorf("%s: got %v, want the size %v", path, err, want.Bounds())
			continue
		}
		for i := range got.Rect.Dx() * got.Rect.Dy() {
			if x, y := i%got.Rect.Dx(), i/got.Rect.Dx(); got.At(x, y) != color.RGBAModel.Convert(want.At(x, y)) {
				t.Errorf("%s: pixel %d, %d is %v, want %v", path, x, y, got.At(x, y), want.At(x, y))
				break
			}
		}
	}
}

func TestFilesCutShortAreRefused(t *testing.T) {
	data := []byte(fixture.Read(t, "testdata", "420_progressive.jpg"))
	for n := range len(data) {
		_, err := Decode(data[:n])
		fixture.Fails(t, err, "cut short")
	}
	// Pillow would estimate what the last scan adds.
	lastScan := bytes.LastIndex(data, []byte{0xff, startOfScan})
	_, err := Decode(append(data[:lastScan:lastScan], 0xff, endOfImage))
	fixture.Fails(t, err, "cut short")
}

func TestArithmeticCodingIsRefused(t *testing.T) {
	_, err := DecodeConfig([]byte(strings.Replace(fixture.Read(t, "testdata", "420.jpg"), "\xff\xc0", "\xff\xc9", 1)))
	fixture.Fails(t, err, "not supported: save it as PNG")
}

func FuzzDecode(f *testing.F) {
	for _, data := range samples(f) {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		config, err := DecodeConfig(data)
		if err != nil || config.Width*config.Height > 1<<14 {
			return
		}
		if picture, err := Decode(data); err == nil && (picture.Rect.Dx() != config.Width || picture.Rect.Dy() != config.Height) {
			t.Errorf("a picture of %v was announced as %v", picture.Rect, config)
		}
	})
}
