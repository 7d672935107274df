package config

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// decodeText turns a file as an editor saved it into UTF-8 with plain line ends.
func decodeText(data []byte, r *report) (string, bool) {
	if len(data) > MaxSize {
		r.add(0, "", "the file is larger than %d MiB", MaxSize>>20)
		return "", false
	}
	wide := wideEncoding(data)
	if wide != nil {
		// Damage comes out as U+FFFD, which is refused below.
		data, _ = wide.NewDecoder().Bytes(data)
	}
	text := strings.TrimLeft(string(data), "\ufeff")
	// Files joined end to end have a byte-order mark at each seam.
	text = strings.ReplaceAll(lineEnds.Replace(text), "\n\ufeff", "\n")
	text = strings.TrimSuffix(text, "\x1a") // DOS's end-of-file mark

	line := 1
	for _, c := range text {
		switch {
		case c == '\n':
			line++
		case c == utf8.RuneError:
			r.add(line, "", "this line is not valid UTF-8 or UTF-16, or was damaged by an earlier conversion; save the file as UTF-8")
			return "", false
		case c != '\t' && unicode.IsControl(c):
			r.add(line, "", "this line has the control character %U; remove it, and save the file as plain UTF-8 text", c)
			return "", false
		}
	}
	// JSON may be indented with tabs, and has no tab anywhere but between values.
	if strings.Contains(text, "\t") && json.Valid([]byte(text)) {
		text = strings.ReplaceAll(text, "\t", " ")
	}
	return text, true
}

// wideEncoding detects UTF-16 and UTF-32 as YAML 1.2 §5.2 does: by the
// byte-order mark, or else by the zero bytes around an ASCII first character.
func wideEncoding(data []byte) encoding.Encoding {
	at := func(offset int, s string) bool {
		return len(data) > offset && bytes.HasPrefix(data[offset:], []byte(s))
	}
	switch {
	case at(0, "\x00\x00\xfe\xff"), at(0, "\x00\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case at(0, "\xff\xfe\x00\x00"), at(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case at(0, "\xfe\xff"), at(0, "\x00"):
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	case at(0, "\xff\xfe"), at(1, "\x00"):
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	}
	return nil
}

// isInvisible reports characters that look like a space or like nothing, and
// that YAML takes for letters. Copying from a web page brings them in.
func isInvisible(c rune) bool {
	return c > unicode.MaxASCII && (unicode.IsSpace(c) || unicode.Is(unicode.Cf, c))
}

// pastingMistake explains what a word processor or web page did to unquoted
// text, if anything. YAML would take the result for part of the value.
func pastingMistake(text string) string {
	first, _ := utf8.DecodeRuneInString(text)
	last, _ := utf8.DecodeLastRuneInString(text)
	switch {
	case strings.ContainsRune("“”„‘’‚«»", first):
		return `has curly quotes; use straight ones (")`
	case isInvisible(first), isInvisible(last):
		return "begins or ends with a no-break space or an invisible character; type it again"
	}
	return ""
}

// lineHint names the likely cause of a syntax error. The parser often notices
// one a line or two late.
func lineHint(text string, number int) string {
	hint := "check the indentation, quotes and brackets here and just above"
	at := 0
	for line := range strings.Lines(text) {
		if at++; at > number {
			break
		}
		if at < number-2 {
			continue
		}
		if cause := likelyCause(line); cause != "" {
			hint = cause
		}
	}
	return hint
}

func likelyCause(line string) string {
	content := strings.TrimLeft(line, " \t")
	switch {
	case strings.HasPrefix(content, "#"):
	case strings.Contains(line[:len(line)-len(content)], "\t"):
		return "indent with spaces, not tabs"
	case strings.HasPrefix(content, "```"):
		return "remove the Markdown fence (```)"
	case strings.HasPrefix(content, "//"):
		return "comments begin with #, not //"
	case strings.ContainsFunc(line, isInvisible):
		return "a no-break space or an invisible character stands here or just above; type it again"
	case strings.ContainsAny(line, "“”„‘’"):
		return `use straight quotes ("), not curly quotes`
	case bareReference.MatchString(line):
		return `inside [ ] or { }, put quotes around "${NAME}"`
	case strings.Contains(line, `:\`):
		return `put a Windows path in single quotes, where \ is an ordinary character`
	}
	return ""
}

var bareReference = regexp.MustCompile(`(\[|[\[{].*[ ,])\$\{`)
