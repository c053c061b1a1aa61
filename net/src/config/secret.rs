//! Keeps a store's password out of messages.

/// The URL without its login and its query.
pub fn redact_url(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let place = rest.split('?').next().unwrap_or_default();
    // A password may hold `?` and a query `@`, and a connection string is no URL at all.
    let is_unclear = scheme.contains(['@', ':']) || login.contains('?') || place.contains(['=', ';']);
    if is_unclear { "(a malformed URL)".to_owned() } else { format!("{scheme}://{place}") }
}

/// A message in which every URL with a login or a query has been through [`redact_url`].
pub fn redact_message(message: &str) -> String {
    // A message may spell out the form of a URL.
    let may_hold_secret = |word: &str| word.contains("://") && word.contains(['@', '=']) && !word.contains("PASSWORD@");
    let words = message.split(' ').map(|word| if may_hold_secret(word) { redact_url(word) } else { word.to_owned() });
    words.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_and_the_place_stays() {
        assert_eq!(redact_url("redis://me:p@ss/word@host:1/2"), "redis://host:1/2");
        assert_eq!(redact_url("az://box/prefix?sv=1&sig=secret"), "az://box/prefix");
        for unclear in ["redis://host?password=a@secret", "az://AccountKey=secret", "me:secret@redis://host"] {
            assert_eq!(redact_url(unclear), "(a malformed URL)");
        }
        assert_eq!(redact_message("found \"redis://:secret@host\" here"), "found \"redis://host\" here");
    }
}
