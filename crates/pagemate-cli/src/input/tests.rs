use std::io::Write;

use super::*;

const TEXT: &str = "first line\n\nthird líne\n";
const LINES: [&str; 3] = ["first line", "", "third líne"];

/// Gives out one byte at a time, so that every line ending is met at the edge of the buffer.
struct Trickle<'b>(&'b [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = buffer.len().min(1);
        self.0.read(&mut buffer[..count])
    }
}

fn read(reader: impl Read) -> Result<Vec<String>> {
    let (mut lines, mut all) = (Input::new("test", reader)?.into_lines(), Vec::new());
    while let Some(line) = lines.next_line()? {
        assert_eq!(line.number, all.len() as u64 + 1);
        all.push(line.text().into_owned());
    }
    Ok(all)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_saved_form_gives_the_same_lines() {
    let marked = format!("\u{feff}{TEXT}");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    let forms = [
        TEXT.into(),
        TEXT.trim_end().into(),
        marked.clone().into(),
        TEXT.replace('\n', "\r\n").into(),
        TEXT.replace('\n', "\r\r\n").into(),
        TEXT.replace('\n', "\r").into(),
        TEXT.replace("ir", "\x1b[1;32mi\x1b(B\x1b[mr").into(),
        format!("\x1b]0;title\x07\x1b]8;;link\x1b\\{TEXT}").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(TEXT, u16::to_le_bytes),
        utf16(TEXT, u16::to_be_bytes),
        gzip(&utf16(&marked, u16::to_le_bytes)),
        [gzip(&TEXT.as_bytes()[..5]), gzip(&TEXT.as_bytes()[5..])].concat(),
        zstd::encode_all(TEXT.as_bytes(), 1).unwrap(),
    ];
    for form in forms {
        assert_eq!(read(&form[..]).unwrap(), LINES, "{form:?}");
        assert_eq!(read(Trickle(&form)).unwrap(), LINES, "{form:?}");
    }
}

#[test]
fn an_ending_that_straddles_two_reads_counts_once() {
    let mut lines = Lines::new("test".into(), Box::new(Trickle(b"a\r\r\nb\r\nc\r\rd")));
    let ended = std::iter::from_fn(|| Some(lines.next_line().unwrap()?.ended));
    assert_eq!(ended.collect::<Vec<_>>(), [true, true, true, true, false]);
}

#[test]
fn an_endless_line_is_refused_at_the_limit() {
    let longest = vec![b'x'; LINE_LIMIT];
    assert_eq!(read(&longest[..]).unwrap()[0].len(), LINE_LIMIT);
    let error = read(b"ok\n".chain(io::repeat(b'x'))).unwrap_err();
    let message = "test, line 2: the line is longer than the limit of 64 KiB";
    assert_eq!(error, Error::bad_input(message));
}

#[test]
fn endless_bytes_are_refused_at_the_limit() {
    let input = Input::new("test", io::repeat(b'x')).unwrap();
    let message = "test is larger than the limit of 1 KiB";
    assert_eq!(input.into_bytes(1024), Err(Error::bad_input(message)));
}

#[test]
fn damaged_and_foreign_containers_are_named() {
    let packed = gzip(TEXT.repeat(100).as_bytes());
    let cut = read(&packed[..packed.len() - 9]).unwrap_err();
    assert!(cut.to_string().contains("cut off"), "{cut}");
    let xz = read(&b"\xfd7zXZ\0\0"[..]).unwrap_err();
    assert!(xz.to_string().contains("xz -dc"), "{xz}");
}
