//! Lets a browser, which has no credential, in to the status page. They live in one master's memory.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use gfs_host::{Instant, now};
use gfs_schema::{ErrorCode, Result};

use crate::visitor::Visitor;

const LINK_LIFE: Duration = Duration::from_secs(5 * 60);
const COOKIE_LIFE: Duration = Duration::from_secs(12 * 3600);
/// Beyond this, a credential's earliest to end is dropped.
const LOGINS_PER_CREDENTIAL_MAX: usize = 32;

struct Login {
    visitor: Visitor,
    ends: Instant,
    is_link: bool,
}

#[derive(Default)]
pub struct PageLogins {
    /// Where the page is, if it is served.
    url: RefCell<Option<String>>,
    by_secret: RefCell<BTreeMap<String, Login>>,
}

impl PageLogins {
    pub fn set_url(&self, url: String) {
        self.url.replace(Some(url));
    }

    pub fn link(&self, visitor: &Visitor) -> Result<String> {
        let no_page =
            || ErrorCode::Invalid.because("this master serves no page: start it with --http");
        let url = self.url.borrow().clone().ok_or_else(no_page)?;
        Ok(match visitor.identity() {
            Some(_) => format!("{url}/login?ticket={}", self.add(visitor.clone(), true)),
            None => url + "/",
        })
    }

    /// Trades a link's secret for a cookie's, so that the browser's history holds nothing of use.
    pub fn redeem(&self, ticket: &str) -> Option<String> {
        let visitor = self.find(ticket, true)?;
        self.by_secret.borrow_mut().remove(ticket);
        Some(self.add(visitor, false))
    }

    pub fn find(&self, secret: &str, is_link: bool) -> Option<Visitor> {
        let logins = self.by_secret.borrow();
        let login = logins.get(secret).filter(|it| it.is_link == is_link && now() < it.ends)?;
        Some(login.visitor.clone())
    }

    fn add(&self, visitor: Visitor, is_link: bool) -> String {
        let mut logins = self.by_secret.borrow_mut();
        logins.retain(|_, login| now() < login.ends);
        let own =
            || logins.iter().filter(|(_, it)| it.visitor.credential() == visitor.credential());
        let surplus = own()
            .min_by_key(|(_, it)| it.ends)
            .filter(|_| own().count() >= LOGINS_PER_CREDENTIAL_MAX);
        if let Some(secret) = surplus.map(|(secret, _)| secret.clone()) {
            logins.remove(&secret);
        }
        let secret: String = gfs_host::secret().iter().map(|byte| format!("{byte:02x}")).collect();
        let ends = now() + if is_link { LINK_LIFE } else { COOKIE_LIFE };
        logins.insert(secret.clone(), Login { visitor, ends, is_link });
        secret
    }
}
