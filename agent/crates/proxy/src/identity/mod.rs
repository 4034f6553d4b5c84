//! Turns the kernel's record of a process into the two identities that matter.
//!
//! The *caller* gives reach, and goes by paths. The *holder* gets credentials, and is only what the
//! sandbox cannot have tampered with. The kernel says which files ran; the sandbox's first process
//! says whether it could have written them.

mod files;
mod trust;

use std::{
    path::{Component, Path},
    sync::Arc,
};

pub use files::View;
use keyfence_audit as audit;
use keyfence_capture::{Image, Lineage};
use keyfence_policy::Caller;
use keyfence_sandbox::init::through_env;

use self::files::Files;

/// What a binary with no path in the sandbox is called. No pattern matches it.
const NAMELESS: &str = "(a binary with no path)";

pub struct Identities {
    files: Files,
}

/// A process's own program, and those that led to it.
pub struct Identity(Vec<Program>);

struct Program {
    image: Image,
    /// The name that it was started by, if that is a symlink which only the host can change.
    alias: Option<String>,
    script: Option<Script>,
}

/// A `#!` script that the kernel started, and that the program interprets.
struct Script {
    /// As it was named to `execve`.
    name: String,
    /// Where that leads, if only the host can change it.
    real: Option<String>,
    /// Whether only the host can change which interpreter its first line leads to.
    fixed_interpreter: bool,
    /// The `env` that found the interpreter.
    through: Option<Image>,
}

impl Identities {
    pub fn new(view: Arc<dyn View>) -> Self {
        Self { files: Files::new(view) }
    }

    pub async fn identify(&self, lineage: Lineage) -> Identity {
        let images = lineage.images();
        let mut programs = Vec::with_capacity(images.len());
        for (index, image) in images.iter().enumerate() {
            let named_otherwise = !image.script && image.path.as_ref() != Some(&image.name);
            let leads_here = named_otherwise && self.is_fixed_link(&image.name, image).await;
            let script = match images.get(index + 1) {
                _ if image.script => self.direct_script(image).await,
                Some(env) if image.replaced && env.script => {
                    self.script_through_env(image, env).await
                }
                _ => None,
            };
            programs.push(Program {
                image: image.clone(),
                alias: leads_here.then(|| image.name.clone()),
                script,
            });
        }
        Identity(programs)
    }

    /// Whether `name` leads to the image's binary, and only the host can change that.
    async fn is_fixed_link(&self, name: &str, image: &Image) -> bool {
        self.files
            .examine(name)
            .await
            .is_some_and(|found| found.fixed && image.path.as_ref() == Some(&found.real))
    }

    async fn direct_script(&self, image: &Image) -> Option<Script> {
        let file = self.files.examine(&image.name).await?;
        let interpreter = file.shebang.first()?;
        // Then this is `env`, and the script counts only for the right interpreter after it.
        if interpreter.ends_with("/env") {
            return None;
        }
        let fixed_interpreter =
            self.files.examine(interpreter).await.is_some_and(|found| found.fixed);
        Script::new(&image.name, file.fixed.then(|| file.real.clone()), fixed_interpreter, None)
    }

    async fn script_through_env(&self, image: &Image, env: &Image) -> Option<Script> {
        let file = self.files.examine(&env.name).await?;
        let wanted = through_env(&file.shebang)?;
        let fixed_interpreter = Path::new(&image.name).ends_with(wanted)
            && self.is_fixed_link(&image.name, image).await
            && self.is_fixed_link(file.shebang.first()?, env).await;
        Script::new(
            &env.name,
            file.fixed.then(|| file.real.clone()),
            fixed_interpreter,
            Some(env.clone()),
        )
    }
}

impl Script {
    fn new(
        name: &str,
        real: Option<String>,
        fixed_interpreter: bool,
        through: Option<Image>,
    ) -> Option<Self> {
        // A protected script lends its name only to its own interpreter. Any other goes by the name
        // as written, which then must not climb out of the folder that it seems to be in.
        let counts = match real {
            Some(_) => fixed_interpreter,
            None => !Path::new(name).components().any(|part| part == Component::ParentDir),
        };
        counts.then(|| Self { name: name.to_owned(), real, fixed_interpreter, through })
    }

    fn path(&self) -> &str {
        self.real.as_deref().unwrap_or(&self.name)
    }

    /// The name as written, if it is a second way to say the same file.
    fn alias(&self) -> Option<&str> {
        let is_plain = !Path::new(&self.name).components().any(|part| part == Component::ParentDir);
        (is_plain && self.name != self.path()).then_some(&self.name)
    }
}

impl Program {
    fn binary(&self) -> &str {
        self.image.path.as_deref().unwrap_or(NAMELESS)
    }

    fn aliases(&self) -> impl Iterator<Item = &str> {
        self.alias.as_deref().into_iter().chain(self.script.as_ref().and_then(Script::alias))
    }

    fn paths(&self) -> impl Iterator<Item = &str> {
        self.script.as_ref().map(Script::path).into_iter().chain(self.image.path.as_deref())
    }
}

impl Identity {
    fn ancestors(&self) -> impl Iterator<Item = &Program> {
        self.0.iter().skip(1)
    }

    pub fn caller(&self) -> Caller {
        let own = self.0.first();
        let others = self
            .ancestors()
            .flat_map(Program::paths)
            .chain(self.0.iter().flat_map(Program::aliases));
        let mut ancestors: Vec<String> = Vec::new();
        for path in others {
            if !ancestors.iter().any(|known| known == path) {
                ancestors.push(path.to_owned());
            }
        }
        Caller {
            binary: own.map_or(NAMELESS, Program::binary).to_owned(),
            script: own.and_then(|own| own.script.as_ref()).map(|script| script.path().to_owned()),
            ancestors,
        }
    }

    pub fn for_audit(&self, pid: u32) -> audit::Caller {
        let name = |program: &Program| program.paths().next().map(str::to_owned);
        let binary = self.0.first().and_then(name).unwrap_or_else(|| NAMELESS.to_owned());
        audit::Caller { binary, pid, ancestors: self.ancestors().filter_map(name).collect() }
    }
}
