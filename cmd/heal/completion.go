package main

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

// The scripts list every word themselves. Asking the binary, as the cli package
// offers to, runs the command being typed if it contains "--".
const bashCompletion = `_heal_words() {
	case "$1" in
%s	esac
}
_heal() {
	local command=heal word i
	for ((i = 1; i < COMP_CWORD; i++)); do
		word=${COMP_WORDS[i]}
		[[ -n $(_heal_words "$command $word") ]] && command="$command $word"
	done
	word=${COMP_WORDS[COMP_CWORD]}
	COMPREPLY=()
	for i in $(_heal_words "$command"); do
		[[ $i == "$word"* && ($i != -* || $word == -*) ]] && COMPREPLY+=("$i")
	done
	return 0
}
complete -o default -F _heal heal
`

const zshCompletion = `#compdef heal
_heal_words() {
	case "$1" in
%s	esac
}
_heal() {
	local command=heal word
	for word in ${words[2,CURRENT-1]}; do
		[[ -n $(_heal_words "$command $word") ]] && command="$command $word"
	done
	local -a candidates=($(_heal_words "$command"))
	[[ $PREFIX == -* ]] || candidates=(${candidates:#-*})
	compadd -a candidates || _files
}
if [[ $funcstack[1] == _heal ]]; then _heal "$@"; else compdef _heal heal; fi
`

func completionCommand() *cli.Command {
	shell := func(name string, script func(*cli.App) (string, error)) *cli.Command {
		return &cli.Command{Name: name, Usage: "print the script for " + name, Action: func(c *cli.Context) error {
			text, err := script(c.App)
			if err == nil {
				_, err = fmt.Fprint(c.App.Writer, text)
			}
			return err
		}}
	}
	fromTemplate := func(template string) func(*cli.App) (string, error) {
		return func(app *cli.App) (string, error) {
			return fmt.Sprintf(template, completionCases("heal", app.Commands, nil)), nil
		}
	}
	return &cli.Command{
		Name: "completion", Usage: "print a shell's completion script, as in: source <(heal completion bash)",
		Subcommands: []*cli.Command{
			shell("bash", fromTemplate(bashCompletion)),
			shell("zsh", fromTemplate(zshCompletion)),
			shell("fish", (*cli.App).ToFishCompletion),
		},
	}
}

// completionCases gives the shell a case for this command and for each one below it.
func completionCases(path string, subcommands []*cli.Command, flags []cli.Flag) string {
	words, below := []string{"--help"}, ""
	for _, flag := range flags {
		if flag != cli.HelpFlag {
			words = append(words, "--"+flag.Names()[0])
		}
	}
	for _, command := range subcommands {
		if !command.Hidden && command.Name != "help" {
			words = append(words, command.Name)
			below += completionCases(path+" "+command.Name, command.Subcommands, command.VisibleFlags())
		}
	}
	return fmt.Sprintf("\t%q) echo %q ;;\n", path, strings.Join(words, " ")) + below
}
