//! Tells the words that are for `kubectl` from those that are for `kvctl`.

use std::{env, ffi::OsString};

use clap::Parser;

use crate::kubectl::Kubectl;

const EXAMPLES: &str = "\
Examples:
  kubectl kv demo status
  kubectl kv demo put greeting hello
  kubectl kv demo get greeting --namespace team-a
  kubectl kv demo switchover demo-1
  kubectl kv demo ui";

const KUBECTL_FLAGS: [&str; 4] = ["-n", "--namespace", "--context", "--kubeconfig"];

/// Runs kvctl against a KvCluster, with no port-forward or token to handle
#[derive(Parser)]
#[command(name = "kubectl-kv", bin_name = "kubectl kv", version, after_help = EXAMPLES, arg_required_else_help = true)]
pub struct Args {
    #[command(flatten)]
    pub kubectl: Kubectl,
    /// The KvCluster's name
    pub cluster: String,
    /// Any command of `kvctl --help`, or `ui`, which serves the status page at a local address
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    pub command: Vec<OsString>,
}

impl Args {
    /// kubectl's flags may stand anywhere before a `--`, as they may for its own commands.
    pub fn from_words(mut words: impl Iterator<Item = OsString>) -> Self {
        let (mut own, mut rest) = (Vec::from_iter(words.next()), Vec::new());
        while let Some(word) = words.next() {
            if word == "--" {
                rest.push(word);
                rest.extend(&mut words);
            } else if KUBECTL_FLAGS.iter().any(|flag| is_flag(&word, flag)) {
                let value = KUBECTL_FLAGS.iter().any(|flag| word == *flag).then(|| words.next()).flatten();
                own.extend([word].into_iter().chain(value));
            } else {
                rest.push(word);
            }
        }
        Self::parse_from(own.into_iter().chain(rest))
    }

    /// Whether the user gave `kvctl` this setting, which then need not be looked up.
    pub fn sets(&self, flag: &str, variable: &str) -> bool {
        env::var_os(variable).is_some_and(|value| !value.is_empty())
            || self.command.iter().take_while(|word| *word != "--").any(|word| is_flag(word, flag))
    }
}

fn is_flag(word: &OsString, flag: &str) -> bool {
    word.to_string_lossy().split('=').next() == Some(flag)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Args {
        Args::from_words(line.split(' ').map(OsString::from))
    }

    #[test]
    fn the_flags_of_kubectl_are_taken_from_anywhere_before_a_double_dash() {
        for line in [
            "kv -n a --context=c demo put --ttl 5 -- k -n",
            "kv demo --namespace=a put --context c --ttl 5 -- k -n",
            "kv demo put --ttl 5 --context c -n a -- k -n",
        ] {
            let args = parse(line);
            assert_eq!(args.kubectl.flags(), ["--namespace=a", "--context=c"], "{line}");
            assert_eq!(args.cluster, "demo");
            assert_eq!(args.command, ["put", "--ttl", "5", "--", "k", "-n"], "{line}");
        }
    }

    #[test]
    fn a_value_that_looks_like_a_flag_sets_nothing() {
        let sets_token = |line| parse(line).sets("--token", "NO_SUCH_VARIABLE");
        assert!(sets_token("kv demo get k --token=t") && sets_token("kv demo --token t get k"));
        assert!(!sets_token("kv demo put -- k --token") && !sets_token("kv demo get k --token-file f"));
    }
}
