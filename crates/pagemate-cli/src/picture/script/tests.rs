use std::fmt::Write as _;

use super::*;
use crate::input::Input;
use crate::machine::Store;
use crate::names::EngineName;
use crate::script::Use;

/// Runs `text`, and shows `after_each` the lesson and the session after each statement.
fn teach(engine: EngineName, text: &str, mut after_each: impl FnMut(&Lesson<'_>, &Session<'_>)) {
    let lines = Input::new("script", text.as_bytes()).unwrap().into_lines();
    let (script, store) = (Script::read(lines).unwrap(), Store::default());
    let mut session = Session::new(&script, engine, &store).unwrap();
    let mut lesson = Lesson::new(&script, &session);
    for statement in &script.statements {
        let outcome = session.step(statement).unwrap();
        lesson.add(&session, statement, &outcome, "");
        after_each(&lesson, &session);
    }
}

fn random_script(rng: &mut fastrand::Rng) -> String {
    let mut text = String::from(
        rng.choice([
            "ram 0x3000..0x7f5000\nreserve 0x100000..0x111000\n",
            "max-order 4\nram 0..0x150000\nram 0x150000..0x200000\n",
            "ram 0..2M\nram 2M..6M node 1\nram 6M..8M\n",
            "max-order 13\nram 12M..20M\nram 20M..32M\n",
            // A reserved pageblock merges no further, which the picture does not know.
            "reserves linux\nmax-order 9\nram 12M..24M\n",
        ])
        .unwrap(),
    );
    let mut names = 0;
    for _ in 0..40 {
        let (size, times, place) = (rng.usize(1..40), rng.usize(1..30), rng.usize(..12) * 2);
        let kind = rng
            .choice(["movable", "movable", "reclaimable", ""])
            .unwrap();
        let statement = match rng.u8(..12) {
            0..3 => format!("n{names} = alloc {size} {kind} times {times}"),
            3 => format!("n{names} = alloc order {} movable until-full", size % 4),
            4 => format!("n{names} = malloc {} times {times}", size * size * 9),
            5..9 if names > 0 => format!("free n{} every {}", rng.usize(..names), size % 3 + 1),
            9 => format!("offline {place}M..{}M", place + 2),
            10 => format!("online {place}M..{}M", place + 2),
            _ => "compact".into(),
        };
        names += usize::from(statement.contains('='));
        writeln!(text, "{statement}").unwrap();
    }
    text
}

#[test]
fn the_blocks_of_the_picture_are_those_of_the_engine() {
    let mut rng = fastrand::Rng::with_seed(5);
    for engine in EngineName::ALL.into_iter().cycle().take(100) {
        let text = random_script(&mut rng);
        teach(engine, &text, |lesson, session| {
            let snapshot = session.snapshot();
            let context = format!("{engine}, line {} of\n{text}", lesson.story.line);
            for segment in &snapshot.segments {
                let frames = segment.frames.numbers();
                let (block, owner) = lesson.blocks.block_at(frames.start).expect(&context);
                let expected = match segment.used_for {
                    Use::Free => Owner::Nobody,
                    Use::Held(binding, of) => Owner::Holder(lesson.holder_of[&binding.line], of),
                    Use::Heap => Owner::Holder(HEAP, MigrateType::Unmovable),
                };
                assert_eq!(owner, expected, "{frames:?}: {context}");
                assert!(
                    block == frames || segment.used_for == Use::Heap,
                    "{block:?} for {frames:?}: {context}"
                );
            }
            let drawn = lesson
                .blocks
                .within(0..usize::MAX)
                .map(|(frames, _)| frames.len());
            assert_eq!(
                drawn.sum::<usize>(),
                session.machine().engine().managed_frames()
            );
        });
    }
}

#[test]
fn each_split_and_merge_has_a_step_that_explains_it() {
    let mut captions = Vec::new();
    teach(
        EngineName::List,
        "ram 16K\na = alloc 1\nb = alloc 2\nfree a\n",
        |lesson, _| {
            captions = lesson
                .story
                .steps
                .iter()
                .map(|step| step.caption.clone())
                .collect();
        },
    );
    let expected = [
        "All memory is free",
        "two buddies of order 1 (8 KiB), at 0x0 and 0x2000",
        "two buddies of order 0 (4 KiB), at 0x0 and 0x1000",
        "1 page (4 KiB) at 0x0 to “a”",
        "2 pages (8 KiB) at 0x2000 to “b”",
        "1 page (4 KiB) at 0x0 from “a”",
        "one block of order 1 (8 KiB). The buddy at 0x2000 is held by “b”",
    ];
    assert_eq!(captions.len(), expected.len());
    for (caption, part) in captions.iter().zip(expected) {
        assert!(caption.contains(part), "{caption}");
    }
}
