use super::Offence::*;
use super::*;
use crate::journal::Style;

const WHOLE: &[usize] = &[0, 1];
const NONE: &[usize] = &[];

/// One attempt that asked to commit, the parts that each of its resources has, and its last state.
fn attempt(style: Style, parts: &[&[usize]], state: &str) -> Evidence {
    let writes: Vec<_> = (0..parts.len()).map(|index| format!("r{index}")).collect();
    let mut evidence = Evidence::default();
    for (resource, parts) in writes.iter().zip(parts).filter(|(_, parts)| !parts.is_empty()) {
        evidence.rows.insert(resource.clone(), [("x".to_owned(), parts.to_vec())].into());
    }
    evidence.states.insert("tid".into(), state.into());
    let began = Event::Began { worker: "w".into(), style, writes };
    [began, Event::Named("tid".into()), Event::Committing].into_iter().fold(evidence, with)
}

fn with(mut evidence: Evidence, event: Event) -> Evidence {
    evidence.entries.push(Entry { attempt: "x".into(), event });
    evidence
}

fn committed() -> Evidence {
    attempt(Style::HttpSteps, &[WHOLE, WHOLE], "committed")
}

fn aborted() -> Evidence {
    attempt(Style::HttpSteps, &[NONE, NONE], "aborted")
}

fn offences(evidence: Evidence) -> Vec<Offence> {
    check(&evidence).findings.iter().map(|finding| finding.offence).collect()
}

#[test]
fn the_truth_or_no_answer_passes_and_the_opposite_is_a_lie() {
    for said in [Event::Told, Event::Status] {
        let after = |evidence, word| offences(with(evidence, said(word, String::new())));
        assert_eq!(after(committed(), Word::Committed), []);
        assert_eq!(after(committed(), Word::Unsure), []);
        assert_eq!(after(committed(), Word::Aborted), [Lie]);
        assert_eq!(after(aborted(), Word::Aborted), []);
        assert_eq!(after(aborted(), Word::Unsure), []);
        assert_eq!(after(aborted(), Word::Committed), [Lie]);
    }
}

#[test]
fn work_is_everywhere_or_nowhere_and_once() {
    let of = |parts| offences(attempt(Style::Sdk, parts, "committed"));
    assert_eq!(of(&[WHOLE, NONE]), [Split]);
    assert_eq!(of(&[NONE, WHOLE]), [Split]);
    assert_eq!(of(&[WHOLE, &[1]]), [Mangled]);
    assert_eq!(of(&[&[0, 0, 1, 1], WHOLE]), [Mangled]);
}

#[test]
fn work_stands_only_if_it_was_asked_to() {
    let mut evidence = committed();
    evidence.entries.pop();
    assert_eq!(offences(evidence), [Unasked, Unasked]);
    assert_eq!(offences(Evidence { entries: Vec::new(), ..committed() }), [Unasked, Unasked]);
}

#[test]
fn the_last_word_may_be_unknown_only_where_there_need_be_no_record() {
    for (style, parts, state, passes) in [
        (Style::Sdk, &[NONE, NONE][..], "unknown", true),
        (Style::SdkOnePhase, &[WHOLE], "unknown", true),
        (Style::SdkOnePhase, &[WHOLE], "aborted", false),
        (Style::Sdk, &[WHOLE, WHOLE], "unknown", false),
        (Style::Sdk, &[NONE, NONE], "committed", false),
        (Style::Sdk, &[NONE, NONE], "active", false),
        (Style::HttpPrepared, &[NONE, NONE], "unknown", false),
    ] {
        let expected: &[_] = if passes { &[] } else { &[Misremembered] };
        assert_eq!(offences(attempt(style, parts, state)), expected, "{style:?} {parts:?} {state}");
    }
    assert_eq!(offences(Evidence { states: BTreeMap::new(), ..aborted() }), [Misremembered]);
}

#[test]
fn a_hidden_commit_a_bad_answer_and_a_shared_tid_are_found() {
    let saw = |rows| with(committed(), Event::Saw { resource: "r0".into(), rows });
    assert_eq!((offences(saw(PARTS)), offences(saw(0))), (vec![], vec![Invisible]));
    assert_eq!(offences(with(aborted(), Event::Wronged("damaged".into()))), [BadAnswer]);
    let mut evidence = aborted();
    evidence.entries.push(Entry { attempt: "y".into(), event: Event::Named("tid".into()) });
    assert_eq!(offences(evidence), [SharedTid]);
}

fn arriving(evidence: Evidence, name: &str, times: usize) -> Vec<Offence> {
    offences(Evidence { arrivals: vec![name.to_owned(); times], ..evidence })
}

#[test]
fn a_message_arrives_once_if_its_transaction_committed_and_otherwise_never() {
    let sent = |times| arriving(attempt(Style::HttpSend, &[WHOLE, WHOLE], "committed"), "x", times);
    assert_eq!([0, 1, 2].map(sent), [vec![Undelivered], vec![], vec![Repeated]]);
    let undone = |times| arriving(attempt(Style::SdkSend, &[NONE, NONE], "aborted"), "x", times);
    assert_eq!([0, 1].map(undone), [vec![], vec![Unsent]]);
    assert_eq!(arriving(committed(), "garbled", 1), [Unsent]);
}

#[test]
fn a_message_sent_alone_arrives_as_its_sender_was_told() {
    let after = |word| {
        let posted = || with(with(aborted(), Event::Posted(Word::Unsure)), Event::Posted(word));
        [0, 1, 2].map(|times| arriving(posted(), "x+", times).pop())
    };
    assert_eq!(after(Word::Committed), [Some(Undelivered), None, Some(Repeated)]);
    assert_eq!(after(Word::Unsure), [None, None, Some(Repeated)]);
    assert_eq!(after(Word::Aborted), [None, Some(Unsent), Some(Unsent)]);
}

#[test]
fn a_number_that_was_added_twice_is_a_lost_update() {
    let of = |counts: [&str; 2]| {
        offences(Evidence { counts: counts.map(Into::into).into(), ..aborted() })
    };
    assert_eq!((of(["1", "2"]), of(["1", "1"])), (vec![], vec![LostUpdate]));
}
