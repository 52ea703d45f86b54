package decode

import (
	"bytes"
	"errors"
	"regexp"
)

var errPointer = errors.New("this is a Git LFS pointer, not the file itself: run `git lfs pull`")

func isPointer(data []byte) bool { return bytes.HasPrefix(data, []byte("version https://git-lfs")) }

// recognise names the kinds of file that are given in place of an ONNX model by mistake.
func recognise(data []byte) error {
	head := data[:min(len(data), 4096)]
	starts := func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) }
	has := func(text string) bool { return bytes.Contains(head, []byte(text)) }
	zip := starts("PK\x03\x04")
	switch {
	case len(head) == 0:
		return errors.New("the file is empty")
	case starts("\x08"):
		return nil // the IR version, with which every exporter begins
	case zip && has("data.pkl"), len(head) > 1 && head[0] == 0x80 && head[1] >= 2 && head[1] <= 5:
		return errors.New("this is a PyTorch or pickle file, not ONNX: export the model with torch.onnx.export")
	case starts("\x89HDF"), zip && (has("metadata.json") || has("config.json")):
		return errors.New("this is a Keras file, not ONNX: convert the model with tf2onnx")
	case zip:
		return errors.New("this is a zip archive, not ONNX: unpack it, or export a PyTorch or Keras model to ONNX")
	case len(head) >= 8 && string(head[4:8]) == "TFL3":
		return errors.New("this is a TensorFlow Lite file, not ONNX: convert the model with tf2onnx")
	case len(head) >= 10 && string(head[6:10]) == "\x00\x00{\"":
		return errors.New("this is a safetensors file, which holds weights but no graph: export the model to ONNX")
	}
	return recogniseText(head)
}

// isONNXText knows ONNX's own syntax, which opens with a header in angle brackets, and protobuf's
// text and JSON forms.
func isONNXText(text []byte) bool {
	return regexp.MustCompile(`^(#.*\s+)*[<{]?\s*"?(ir_version|irVersion|opset_import|producer_name|domain)"?\s*:`).Match(text)
}

func recogniseText(head []byte) error {
	text := bytes.ReplaceAll(head, []byte{0}, nil) // enough to read ASCII in UTF-16
	text = bytes.TrimLeft(text, "\ufeff\xff\xfe \t\r\n")
	switch {
	case len(text) == 0:
		return errDamaged
	case isPointer(text):
		return errPointer
	case text[0] == ';' || bytes.HasPrefix(text, []byte("(declare-")) || bytes.HasPrefix(text, []byte("(vnnlib-")):
		return errors.New("this is a VNN-LIB property, not an ONNX model: are the two arguments swapped?")
	case isONNXText(text):
		return errors.New(`this is ONNX as text, not a binary model: convert it in Python with onnx.save(onnx.load("model.onnxtxt"), "model.onnx")`)
	case text[0] == '<':
		return errors.New("this is a web page, not an ONNX model: download the raw file")
	}
	return nil
}
