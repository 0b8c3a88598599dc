package report

import (
	"bytes"
	"encoding/xml"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

const markup = `<script>"&`

func sample() *Report {
	series := []Series{{Name: markup, X: []float64{0, 10}, Y: []float64{0, 2500}}, {Name: "empty"}}
	return New(Section{Name: "s", Title: markup, Notes: []string{markup}, Header: []string{markup}, Rows: [][]string{{markup}}, Plots: []Plot{
		{Title: markup, XLabel: markup, YLabel: markup, Series: series, Events: []Mark{{5, markup}}},
		{LogX: true, LogY: true, Series: series},
		{Categories: []string{markup, "b", "c"}, Series: series, LogY: true},
		{Categories: []string{"a"}, Stacked: true, Series: []Series{{Y: []float64{-3}}}},
		{LogY: true},
	}})
}

func TestTextStaysTextAndPlotsAreWellFormed(t *testing.T) {
	var page strings.Builder
	if err := WriteHTML(&page, sample()); err != nil {
		t.Fatal(err)
	}
	for _, banned := range []string{"<script", "src=", "href=", "NaN", "Inf"} {
		if strings.Contains(page.String(), banned) {
			t.Errorf("the page contains %s", banned)
		}
	}
	for _, plot := range sample().Sections[0].Plots {
		var svg struct {
			Title string `xml:"title"`
		}
		if err := xml.Unmarshal([]byte(plot.SVG()), &svg); err != nil || svg.Title != plot.Title {
			t.Errorf("the plot has the title %q (%v)", svg.Title, err)
		}
	}
}

func TestJSONReadsBackAndANewerOneIsRefused(t *testing.T) {
	want, path := sample(), filepath.Join(t.TempDir(), "r.json")
	var saved bytes.Buffer
	if err := want.WriteJSON(&saved); err != nil {
		t.Fatal(err)
	}
	read := func(text string) (*Report, error) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return Read(path)
	}
	if got, err := read(saved.String()); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v)", got, err)
	}
	if _, err := read(`{"format": 2, "sections": 7}`); err == nil || !strings.Contains(err.Error(), "has format 2") {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestUnits(t *testing.T) {
	for got, want := range map[string]string{
		Number(1234567.8): "1,234,568", Number(0.012345): "0.0123", Number(-99.96): "-100", Bytes(19_400_000): "19.4 MB",
		Duration(43210 * time.Nanosecond): "43.2 µs", Duration(1300 * time.Millisecond): "1,300 ms",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
