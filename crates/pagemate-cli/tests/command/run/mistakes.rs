//! Scripts with mistakes, past the limits, and as people save them.

use super::run_json;

/// The message for a script that must be refused before any of it runs.
fn refusal(script: &str) -> String {
    let finished = run_json("list", script.replace(';', "\n"));
    let (code, stdout) = (finished.code, finished.stdout.as_str());
    assert_eq!((code, stdout), (2, ""), "{script:.80}");
    finished.stderr
}

#[test]
fn a_mistake_gets_its_line_its_word_and_what_was_expected() {
    for (line, word, expected) in [
        ("a = aloc 5", "`aloc`", "did you mean `alloc`?"),
        ("frobnicate", "`frobnicate`", "`alloc`, `malloc`, `free`"),
        ("a alloc 5", "`alloc`", "`=`"),
        ("5 = alloc 5", "`5`", "a name"),
        ("a = alloc", "ends after `alloc`", "a number of pages"),
        ("a = alloc five", "`five`", "a number of pages"),
        ("a = alloc -1", "`-1`", "a number of pages"),
        ("a = alloc 5Q", "`5Q`", "expected one like"),
        ("a = alloc 1,024", "`1,024`", "ambiguous"),
        ("a = alloc 1 moveable", "`moveable`", "mean `movable`?"),
        (
            "alloc 1 movable reclaimable",
            "`reclaimable`",
            "one migrate",
        ),
        ("a = alloc 1 times 2K", "`2K`", "a count"),
        ("a = alloc 1 cpu 1", "`1`", "a CPU below 1"),
        ("a = alloc 1 at 0x800", "`0x800`", "the page size"),
        ("p = malloc 8 align 3", "`3`", "a power of two"),
        ("free nobody", "`nobody`", "an earlier `alloc`"),
        ("free x every 0", "`0`", "1 or more"),
        ("show me", "`me`", "`free-lists`, `tree`, `map`"),
        ("expect 5", "`5`", "`free`"),
        ("expect free 5K", "`5K`", "the page size"),
        ("check all", "`all`", "the end of the line"),
        ("offline 1M", "ends after `1M`", "`..`"),
        ("online 2M..1M", "`1M`", "not below"),
        ("online 0x1000-0x1fff", "`0x1000-0x1fff`", "end is excluded"),
        ("ram 2M", "`ram`", "the set-up comes before"),
    ] {
        let message = refusal(&format!("ram 1M;x = alloc 1;{line};check"));
        for part in ["line 3: ", word, expected] {
            assert!(message.contains(part), "`{line}`: {message}");
        }
    }
}

#[test]
fn a_first_line_with_a_mistake_is_not_taken_for_a_title() {
    let lines = "pagesize 64K|Page-Size 3K|ram lots|rma 1M|ram 1M nod 1|memory 1M|a = alloc 1|cpus";
    for line in lines.split('|') {
        let message = refusal(&format!("{line};ram 1M;check"));
        assert!(message.contains("line 1: "), "`{line}`: {message}");
    }
    assert!(refusal("Dear reader, hello;check").contains("line 1: found `Dear`"));
}

#[test]
fn a_machine_needs_memory() {
    assert!(refusal("# nothing").contains("is empty"));
    assert!(refusal("cpus 2").contains("`ram 64M`"));
    assert!(refusal("ram 4K;reserve 0..1;check").contains("no whole usable page"));
}

#[test]
fn each_limit_is_named() {
    let long_line = format!("ram 1M;#{}", "x".repeat(64 << 10));
    for (script, limit) in [
        ("cpus 1025", "1024"),
        ("max-order 19", "18"),
        ("ram 1M node 64", "64"),
        ("ram 17T", "16 TiB"),
        ("ram 1M;online 0..17T", "16 TiB"),
        (&"ram 1M;".repeat((1 << 20) + 1), "1048576 ranges"),
        (&long_line, "64 KiB"),
    ] {
        let message = refusal(script);
        let named = message.contains("limit") && message.contains(limit);
        assert!(named, "{message}");
    }
}

#[test]
fn a_machine_whose_metadata_no_computer_holds_is_refused() {
    let message = refusal("page-size 16;ram 16T");
    assert!(message.contains("TiB of metadata"), "{message}");
}

#[test]
fn every_way_to_save_and_spell_a_script_gives_the_same_result() {
    let clean = "\npage-size 64K\nram 0x100000..512M\nbuf = alloc 200K movable\n\
                 free buf\nshow free-lists\nexpect free 8176\n";
    let expected = run_json("list", clean);
    assert_eq!((expected.code, expected.stdout.lines().count()), (0, 4));
    let marked = format!("\u{feff}{clean}");
    let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = [b"# gr\xf6\xdfe", clean.as_bytes()].concat();
    let texts = [
        marked,
        clean.to_uppercase(),
        clean.replace("free buf", "Free BUF"),
        clean.replace('\n', " \r\n"),
        clean.replace(' ', "\t"),
        clean.replace(' ', "\u{a0} "),
        clean.replace('-', "_"),
        clean.replace(" = ", "="),
        clean.replace("ram", "\x1b[1;32mram\x1b[0m"),
        clean.replace("0x100000..512M", "1 MiB .. 0x2000_0000"),
        clean.replace("512M", "512 mb").replace("200K", "4 pages"),
        format!("Free lists, lab 2{clean}"),
        format!("=== Lab 2 ==={clean}"),
        format!("ada@lab:~/os$ cat demo.mem{clean}"),
        format!("PS C:\\os> type demo.mem{clean}"),
    ];
    for form in texts.map(Vec::from).into_iter().chain([utf16, latin1]) {
        let finished = run_json("list", &form);
        let form = String::from_utf8_lossy(&form);
        assert_eq!(
            finished.stdout, expected.stdout,
            "{form}{}",
            finished.stderr
        );
    }
}

#[test]
fn a_title_is_warned_about() {
    let finished = run_json("list", "My first script\nram 1M\ncheck");
    assert!(finished.stderr.contains("line 1: passed over as a title"));
}
